#pragma once

#include "gridlens/network/circuit.hpp"

namespace gridlens {

/// The share of its rated power that a load phase draws, and the derivative of that share.
struct Draw {
  double share;
  double slope;
};

inline Draw draw(const VoltageLaw& law, const VoltageLaw::Shares& s, double v) {
  const double remainder = 1 - s.impedance - s.current;
  const auto at_limit = [&](double limit) {
    return (s.impedance * limit + s.current) * limit + remainder;
  };
  if (v <= law.v_low) return {v * v, 2 * v};
  if (v <= law.v_min) {
    const double rise = (at_limit(law.v_min) / law.v_min - law.v_low) / (law.v_min - law.v_low);
    const double current = law.v_low + rise * (v - law.v_low);
    return {v * current, current + v * rise};
  }
  if (v > law.v_max) {
    const double admittance = at_limit(law.v_max) / squared(law.v_max);
    return {admittance * v * v, 2 * admittance * v};
  }
  const double power = s.exponent == 0 ? remainder : remainder * std::pow(v, s.exponent);
  return {(s.impedance * v + s.current) * v + power,
          2 * s.impedance * v + s.current + s.exponent * power / v};
}

/// A load phase's power at some voltage, and its derivative by the voltage's magnitude.
struct LoadPower {
  Complex power;
  Complex slope;
};

inline LoadPower load_power_at(const PerUnitCircuit& circuit, Index load, Complex rated,
                               Complex voltage) {
  const VoltageLaw& law = circuit.laws[circuit.load_law[load]];
  const double base = circuit.load_rated_voltage[load];
  const double v = std::sqrt(squared(voltage)) / base;
  const Draw p = draw(law, law.active, v);
  const Draw q = draw(law, law.reactive, v);
  return {{rated.real() * p.share, rated.imag() * q.share},
          Complex{rated.real() * p.slope, rated.imag() * q.slope} / base};
}

}  // namespace gridlens
