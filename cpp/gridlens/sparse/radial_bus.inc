// Whether variables k to k + 2 are a three-phase bus that hangs from one other: their blocks are
// then with each other and with the same three later variables. Radial feeders are mostly these.
inline bool is_radial_bus(const PatternView& pattern, std::ptrdiff_t k) {
  const std::int32_t* start = pattern.start + k;
  return start[1] - start[0] == 6 && start[3] - start[0] == 15 && start[2] - start[1] == 5 &&
         pattern.column[start[0] + 2] == k + 2;
}
