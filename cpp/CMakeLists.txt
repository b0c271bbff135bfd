# Eigen comes from the cmeel-eigen wheel where Python has it, and else from the system.
if(Python_Interpreter_FOUND)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c
            "import sys; print(*(p + '/cmeel.prefix/include' for p in sys.path if p), sep=';')"
    OUTPUT_VARIABLE wheel_includes OUTPUT_STRIP_TRAILING_WHITESPACE)
  string(REPLACE "\\" "/" wheel_includes "${wheel_includes}")
endif()
find_path(GRIDLENS_EIGEN Eigen/Core HINTS ${wheel_includes} PATH_SUFFIXES eigen3 REQUIRED)

file(GLOB_RECURSE sources CONFIGURE_DEPENDS gridlens/*.cpp)
list(FILTER sources EXCLUDE REGEX "_avx[0-9]+\\.cpp$")
add_library(gridlens_core STATIC ${sources})
add_library(gridlens::core ALIAS gridlens_core)
set_target_properties(gridlens_core PROPERTIES POSITION_INDEPENDENT_CODE ON CXX_VISIBILITY_PRESET hidden)
target_compile_features(gridlens_core PUBLIC cxx_std_20)
target_include_directories(gridlens_core PUBLIC $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}>)
target_include_directories(gridlens_core SYSTEM PRIVATE ${GRIDLENS_EIGEN})
target_compile_options(gridlens_core PRIVATE -Wall -Wextra -Wpedantic -fno-math-errno)
# Standard C++ mode would otherwise keep the compiler from fusing the lanes' multiplies and adds.
target_compile_options(gridlens_core PRIVATE -ffp-contract=fast)
if(WIN32)  # Microsoft's library would warn of std::getenv
  target_compile_definitions(gridlens_core PRIVATE _CRT_SECURE_NO_WARNINGS)
endif()
find_package(Threads REQUIRED)
target_link_libraries(gridlens_core PUBLIC Threads::Threads)

# By default every complex product checks its result for NaN, which stops it being inlined.
# The flag is public because the headers multiply too, and the linker may keep any user's copy.
include(CheckCXXCompilerFlag)
check_cxx_compiler_flag(-fcx-limited-range has_plain_complex)
if(has_plain_complex)
  target_compile_options(gridlens_core PUBLIC -fcx-limited-range)
endif()

# A measurement function's loops have two or three turns, which vectorizing only slows.
check_cxx_compiler_flag(-fno-tree-vectorize has_scalar_loops)
set(short_loops gridlens/kkt/measurement_equations.cpp)
if(NOT EXISTS ${CMAKE_CURRENT_SOURCE_DIR}/${short_loops})
  message(FATAL_ERROR "${short_loops} has moved, and would lose its speed flags")
elseif(has_scalar_loops)
  set_source_files_properties(${short_loops} PROPERTIES
    COMPILE_OPTIONS "-fno-tree-vectorize;-ftree-slp-vectorize")
endif()

# The kernels are one text compiled for each kind of processor, so their names would clash.
file(GLOB kernels gridlens/*/kernels*.cpp)
set_source_files_properties(${kernels} PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)

# The compiler is asked, since on macOS the target may differ from CMAKE_SYSTEM_PROCESSOR.
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" targets_x86_64)
if(targets_x86_64)
  file(GLOB avx2 gridlens/*/kernels_avx2.cpp)
  file(GLOB avx512 gridlens/*/kernels_avx512.cpp)
  target_sources(gridlens_core PRIVATE ${avx2} ${avx512})
  set_source_files_properties(${avx2} PROPERTIES COMPILE_OPTIONS "-mavx2;-mfma")
  set_source_files_properties(${avx512} PROPERTIES COMPILE_OPTIONS "-mavx512f;-mfma")
  target_compile_definitions(gridlens_core PRIVATE GRIDLENS_AVX2)
endif()

include(CMakePackageConfigHelpers)
include(GNUInstallDirs)
set(package_folder ${CMAKE_INSTALL_LIBDIR}/cmake/gridlens)
file(STRINGS ../python/gridlens/_version.py version REGEX "^__version__")
string(REGEX MATCH "[0-9]+\\.[0-9]+\\.[0-9]+" version "${version}")
write_basic_package_version_file(gridlensConfigVersion.cmake VERSION ${version} COMPATIBILITY AnyNewerVersion)
set_target_properties(gridlens_core PROPERTIES EXPORT_NAME core)
install(TARGETS gridlens_core EXPORT gridlensTargets
        ARCHIVE COMPONENT core INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
install(DIRECTORY gridlens TYPE INCLUDE COMPONENT core FILES_MATCHING PATTERN "*.hpp")
install(EXPORT gridlensTargets NAMESPACE gridlens:: DESTINATION ${package_folder} COMPONENT core)
install(FILES gridlensConfig.cmake ${CMAKE_CURRENT_BINARY_DIR}/gridlensConfigVersion.cmake
        DESTINATION ${package_folder} COMPONENT core)
