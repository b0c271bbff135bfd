#pragma once

#include <cmath>
#include <source_location>
#include <stdexcept>
#include <string>
#include <vector>

namespace testing {

struct Case {
  const char* name;
  void (*run)();
};

std::vector<Case>& cases();
/// How often the program has called operator new.
long allocations();

inline void check(bool fine, const std::string& what = "",
                  std::source_location at = std::source_location::current()) {
  if (!fine)
    throw std::runtime_error(std::string(at.file_name()) + ":" + std::to_string(at.line()) + " " +
                             what);
}

inline void check_near(double got, double want, double tolerance,
                       std::source_location at = std::source_location::current()) {
  check(std::abs(got - want) <= tolerance,
        "off by " + std::to_string((got - want) / tolerance) + " tolerances", at);
}

template <class Call>
bool is_refused(Call call) {
  try {
    call();
  } catch (const std::invalid_argument&) {
    return true;
  }
  return false;
}

}  // namespace testing

#define TEST(name)                                                                     \
  static void name();                                                                  \
  static const bool name##_listed = (testing::cases().push_back({#name, name}), true); \
  static void name()
