# Programs written for release 0.1.0, which must build unchanged against every later package.
cmake_minimum_required(VERSION 3.22)
project(gridlens_released LANGUAGES CXX)

find_package(gridlens 0.1 REQUIRED)
enable_testing()
foreach(program estimate supported)
  add_executable(${program} ${program}.cpp)
  target_link_libraries(${program} PRIVATE gridlens::core)
  add_test(NAME ${program} COMMAND ${program})
endforeach()
