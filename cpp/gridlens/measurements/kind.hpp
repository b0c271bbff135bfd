#pragma once

#include "gridlens/measurements/parts/angle.hpp"
#include "gridlens/measurements/parts/imaginary.hpp"
#include "gridlens/measurements/parts/magnitude.hpp"
#include "gridlens/measurements/parts/mean_magnitude.hpp"
#include "gridlens/measurements/parts/power_factor.hpp"
#include "gridlens/measurements/parts/real.hpp"
#include "gridlens/measurements/quantities/current.hpp"
#include "gridlens/measurements/quantities/parameter.hpp"
#include "gridlens/measurements/quantities/power.hpp"
#include "gridlens/measurements/quantities/relay_voltage.hpp"
#include "gridlens/measurements/quantities/voltage.hpp"
#include "gridlens/measurements/quantities/voltage_product.hpp"

namespace gridlens {

/// Every quantity and part. A new one goes last, since they are numbered by their place here.
inline constexpr std::array kQuantities{quantities::kVoltage,       quantities::kTerminalCurrent,
                                        quantities::kTerminalPower, quantities::kLoadCurrent,
                                        quantities::kLoadPower,     quantities::kNodeCurrent,
                                        quantities::kNodePower,     quantities::kVoltageProduct,
                                        quantities::kRelayVoltage,  quantities::kParameter};
inline constexpr std::array kParts{parts::kReal,  parts::kImaginary,     parts::kMagnitude,
                                   parts::kAngle, parts::kMeanMagnitude, parts::kPowerFactor};

/// A current has no direction at no load, so a solve takes in its polar readings by stages.
enum class Stage : std::uint8_t {
  unaligned,  // the island's angles are not yet on their reference
  rough,      // a current phasor is used in rectangular form
  exact,      // every reading is in its own form
};

/// One part of one quantity, with the traits that follow from the two.
struct Kind {
  std::uint8_t quantity_number;
  std::uint8_t part_number;

  static constexpr Kind of(const QuantityTraits& quantity, const PartTraits& part) {
    const auto number = [](const auto& all, std::string_view name) {
      const auto named = [&](const auto& traits) { return traits.name == name; };
      return static_cast<std::uint8_t>(std::ranges::find_if(all, named) - all.begin());
    };
    return {number(kQuantities, quantity.name), number(kParts, part.name)};
  }

  [[nodiscard]] const QuantityTraits& quantity() const { return kQuantities[quantity_number]; }
  [[nodiscard]] const PartTraits& part() const { return kParts[part_number]; }
  [[nodiscard]] Site site() const { return quantity().site; }
  [[nodiscard]] bool is_of(Dimension dimension) const { return quantity().dimension == dimension; }

  [[nodiscard]] bool is_power_factor() const { return part().form == RowForm::power_factor; }
  /// It reads a direction and no size, as a power factor also does.
  [[nodiscard]] bool is_angle() const { return part().form == RowForm::angle || is_power_factor(); }
  /// An angle against the island's reference, as a PMU reads it.
  [[nodiscard]] bool is_absolute_angle() const {
    return is_angle() && quantity().turns_with_island;
  }
  /// Of a current or a power, which is zero at no load.
  [[nodiscard]] bool is_flow() const {
    return is_of(Dimension::current) || is_of(Dimension::power);
  }
  /// Of what loads draw.
  [[nodiscard]] bool is_injection() const { return is_flow() && site() != Site::terminal; }
  /// P, Q or the apparent power.
  [[nodiscard]] bool is_power() const { return is_of(Dimension::power) && !is_angle(); }
  /// P or Q.
  [[nodiscard]] bool is_rectangular_power() const {
    return is_of(Dimension::power) && !part().is_polar;
  }
  [[nodiscard]] bool weighs_terms() const { return part().weigh_term != nullptr; }
  /// The stage at which a reading joins in its own form.
  [[nodiscard]] Stage first_stage() const {
    return is_flow() && part().is_polar ? Stage::exact : Stage::unaligned;
  }
  /// Only P, Q and a voltage's magnitude and angle belong to one half.
  [[nodiscard]] DecoupledHalf half() const {
    return is_rectangular_power() || is_of(Dimension::voltage) ? part().half : kNeitherHalf;
  }
};

}  // namespace gridlens
