#pragma once

#include <cstdint>

namespace gridlens {

/// How a Newton step reads a complex quantity. A *linear* row reads it along an axis, and a
/// *power factor* row divides that by its size. The lane kernels have a formula for each form, so
/// this header holds plain data only.
enum class RowForm : std::uint8_t { unused, linear, magnitude, angle, power_factor };

}  // namespace gridlens
