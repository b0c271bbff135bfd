#pragma once

#include "gridlens/parameters/series_impedance.hpp"
#include "gridlens/parameters/shunt_admittance.hpp"
#include "gridlens/parameters/turns_ratio.hpp"

namespace gridlens {

/// Every type of parameter. A new one goes last, since Python numbers them by their place here.
inline constexpr std::array kParameterTypes{&parameters::kTurnsRatio, &parameters::kShuntAdmittance,
                                            &parameters::kSeriesImpedance};

}  // namespace gridlens
