cmake_minimum_required(VERSION 3.22)
project(gridlens LANGUAGES CXX)

include(cpp/compilers.cmake)

option(GRIDLENS_PYTHON "Build the Python extension" OFF)
option(GRIDLENS_TESTS "Build the core's own tests" OFF)
set(GRIDLENS_SANITIZE "" CACHE STRING "Sanitizers to build with, such as address,undefined")

set(CMAKE_CXX_EXTENSIONS OFF)
if(GRIDLENS_SANITIZE)
  add_compile_options(-fsanitize=${GRIDLENS_SANITIZE} -fno-sanitize-recover=all)
  add_compile_definitions(_GLIBCXX_ASSERTIONS)
  add_link_options(-fsanitize=${GRIDLENS_SANITIZE})
endif()

find_package(Python 3.11 QUIET COMPONENTS Interpreter OPTIONAL_COMPONENTS Development.Module)

add_subdirectory(cpp)
if(GRIDLENS_PYTHON)
  add_subdirectory(bindings)
endif()
if(GRIDLENS_TESTS)
  enable_testing()
  add_subdirectory(tests/cpp)
endif()
