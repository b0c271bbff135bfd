#pragma once

#include <pybind11/complex.h>
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <optional>
#include <span>
#include <vector>

#include "gridlens/validation.hpp"

namespace gridlens::bindings {

namespace py = pybind11;

template <class T>
using Array = py::array_t<T, py::array::c_style | py::array::forcecast>;

template <class T>
std::span<const T> view(const Array<T>& array) {
  return {array.data(), static_cast<std::size_t>(array.size())};
}

template <class T>
std::span<const T> view(const std::optional<Array<T>>& array) {
  return array ? view(*array) : std::span<const T>{};
}

template <class T>
py::array_t<T> to_array(const std::vector<T>& values) {
  return py::array_t<T>(static_cast<py::ssize_t>(values.size()), values.data());
}

/// Attribute `name` of `owner`, which is written to and so never converted.
template <class T>
std::span<T> table_of(const py::object& owner, const char* name) {
  using Table = py::array_t<T, py::array::c_style>;
  const py::object found = owner.attr(name);
  require_valid(py::isinstance<Table>(found), "tables");
  auto table = found.cast<Table>();
  return {table.mutable_data(), static_cast<std::size_t>(table.size())};
}

/// Copies the array that is attribute `name` of `owner`.
template <class T>
void copy_field(const py::object& owner, const char* name, std::vector<T>& into) {
  if constexpr (std::is_enum_v<T>) {
    std::vector<std::underlying_type_t<T>> numbers;
    copy_field(owner, name, numbers);
    for (const auto number : numbers) into.push_back(static_cast<T>(number));
  } else {
    const auto array = owner.attr(name).cast<Array<T>>();
    into.assign(array.data(), array.data() + array.size());
  }
}

}  // namespace gridlens::bindings
