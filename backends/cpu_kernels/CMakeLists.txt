# Builds rcgls_backends.cpu._kernels_NAME for each instruction set. cpu/kernels.py picks one.

cmake_minimum_required(VERSION 3.18...3.31)
project(rcgls_kernels LANGUAGES CXX)

set(RCGLS_BUILDS "" CACHE STRING "Of baseline, avx2 and avx512; empty for all that the target has")
set(RCGLS_OUTPUT "" CACHE PATH "Where to put the modules, if they are not to be installed")
option(RCGLS_WERROR "Treat warnings as errors" OFF)
option(RCGLS_SANITIZED "Add a build with the address and undefined-behaviour sanitizers" OFF)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang|IntelLLVM")
  message(FATAL_ERROR "The kernels use the vector types of GCC and Clang. On Windows, use clang-cl.")
endif()
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
execute_process(COMMAND "${Python_EXECUTABLE}" -m nanobind --cmake_dir
                OUTPUT_VARIABLE nanobind_ROOT OUTPUT_STRIP_TRAILING_WHITESPACE)
find_package(nanobind CONFIG REQUIRED)

if(NOT RCGLS_BUILDS)
  include(CheckCXXSymbolExists)
  check_cxx_symbol_exists(__x86_64__ "" TARGETS_X86_64)
  set(RCGLS_BUILDS baseline)
  if(TARGETS_X86_64)
    list(APPEND RCGLS_BUILDS avx2 avx512)
  endif()
endif()
if(RCGLS_SANITIZED)
  list(APPEND RCGLS_BUILDS sanitized)
endif()
if(SKBUILD_STATE STREQUAL "editable")
  set(RCGLS_OUTPUT "${PROJECT_SOURCE_DIR}/../rcgls_backends/cpu")
endif()

# Sums may be re-ordered, but NaN and infinity must survive: the input checks rely on them.
set(FLAGS -Wall -Wextra -Wno-psabi -fno-math-errno -fno-trapping-math -fno-signed-zeros
          -fassociative-math -ffp-contract=fast)
if(RCGLS_WERROR)
  list(APPEND FLAGS -Werror)
endif()
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  # The order of a sum must not depend on where its array lies, or answers would not repeat.
  list(APPEND FLAGS --param=vect-max-peeling-for-alignment=0)
endif()
set(FLAGS_baseline -O3)
set(FLAGS_avx2 -O3 -mavx2 -mfma -mbmi -mbmi2)
set(FLAGS_avx512 ${FLAGS_avx2} -mavx512f -mavx512dq -mavx512bw -mavx512vl)
set(SANITIZERS -fsanitize=address,undefined -fno-sanitize-recover=all)
set(FLAGS_sanitized -O1 -g1 ${SANITIZERS})
set(IN_ORDER -fno-associative-math)
set(UNFUSED -fno-associative-math -ffp-contract=off)
if(MSVC)  # clang-cl takes Clang's own flags behind a prefix.
  foreach(flags FLAGS FLAGS_baseline FLAGS_avx2 FLAGS_avx512 IN_ORDER UNFUSED)
    list(TRANSFORM ${flags} PREPEND "/clang:")
  endforeach()
endif()
set_source_files_properties(exponential.cpp PROPERTIES COMPILE_OPTIONS "${IN_ORDER}")
set_source_files_properties(compensated.cpp PROPERTIES COMPILE_OPTIONS "${UNFUSED}")

foreach(build IN LISTS RCGLS_BUILDS)
  set(module _kernels_${build})
  nanobind_add_module(${module} NOMINSIZE NB_SUPPRESS_WARNINGS
    blocks.cpp compensated.cpp exponential.cpp gram.cpp lazy_steps.cpp module.cpp moments.cpp
    order.cpp
    products.cpp python.cpp steps.cpp structure.cpp sweep.cpp vectors.cpp)
  target_compile_definitions(${module} PRIVATE MODULE_NAME=${module})
  target_compile_options(${module} PRIVATE ${FLAGS} ${FLAGS_${build}})
  if(build STREQUAL "sanitized")
    target_link_options(${module} PRIVATE ${SANITIZERS})
  endif()
  if(RCGLS_OUTPUT)
    # The empty expression stops Visual Studio from adding a folder for the configuration.
    set_target_properties(${module} PROPERTIES LIBRARY_OUTPUT_DIRECTORY "${RCGLS_OUTPUT}$<0:>")
  else()
    install(TARGETS ${module} LIBRARY DESTINATION rcgls_backends/cpu)
  endif()
endforeach()
