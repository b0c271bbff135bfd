# Refuses a compiler that cannot build the core, which needs C++20, GNU vector extensions,
# 128-bit integers and GCC's flags.

set(oldest_GNU 11)
set(oldest_Clang 16)
set(oldest_AppleClang 16)
set(oldest "${oldest_${CMAKE_CXX_COMPILER_ID}}")
set(found "${CMAKE_CXX_COMPILER} is ${CMAKE_CXX_COMPILER_ID} ${CMAKE_CXX_COMPILER_VERSION}")

# MSVC is true of clang-cl too. MinGW's GCC does not align the stack for AVX.
if(WIN32 AND (MSVC OR NOT CMAKE_CXX_COMPILER_ID STREQUAL "Clang"))
  message(FATAL_ERROR
    "On Windows gridlens needs LLVM's clang++, and cannot be built by MSVC, clang-cl or GCC. "
    "${found}. Set the environment variables CXX=clang++ and CMAKE_GENERATOR=Ninja.")
elseif(NOT oldest OR CMAKE_CXX_COMPILER_VERSION VERSION_LESS oldest)
  message(FATAL_ERROR
    "gridlens needs GCC ${oldest_GNU}, Clang ${oldest_Clang} or Apple Clang ${oldest_AppleClang}, "
    "or a later one, and ${found}. Name another compiler in the environment variable CXX.")
elseif(NOT CMAKE_SIZEOF_VOID_P EQUAL 8)
  message(FATAL_ERROR "gridlens needs a 64-bit target, and ${CMAKE_CXX_COMPILER} builds for another.")
endif()
