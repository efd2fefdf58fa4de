// One extension module. CMakeLists.txt builds it once for each instruction set.

#include <nanobind/nanobind.h>

#ifdef __x86_64__
#include <cpuid.h>
#endif

namespace nb = nanobind;

void define_blocks(nb::module_&);
void define_compensated(nb::module_&);
void define_exponential(nb::module_&);
void define_gram(nb::module_&);
void define_lazy_steps(nb::module_&);
void define_moments(nb::module_&);
void define_order(nb::module_&);
void define_products(nb::module_&);
void define_steps(nb::module_&);
void define_structure(nb::module_&);
void define_sweep(nb::module_&);
void define_vectors(nb::module_&);

namespace {

// Return the widest instruction set that both the processor and the operating system support.
const char* widest_instruction_set() {
#ifdef __x86_64__
    const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
    constexpr unsigned YMM_STATE = 0x06, ZMM_STATE = 0xe6;
    unsigned a, b, c, d, saved_state;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !has(c, bit_OSXSAVE | bit_AVX | bit_FMA)) return "baseline";
    __asm__("xgetbv" : "=a"(saved_state), "=d"(d) : "c"(0));
    if (!__get_cpuid_count(7, 0, &a, &b, &c, &d)) return "baseline";
    if (!has(saved_state, YMM_STATE) || !has(b, bit_AVX2 | bit_BMI | bit_BMI2)) return "baseline";
    const unsigned avx512 = bit_AVX512F | bit_AVX512DQ | bit_AVX512BW | bit_AVX512VL;
    return has(saved_state, ZMM_STATE) && has(b, avx512) ? "avx512" : "avx2";
#else
    return "baseline";
#endif
}

}  // namespace

// The extra macro expands MODULE_NAME before nanobind pastes it into other names.
#define DEFINE_MODULE(name, variable) NB_MODULE(name, variable)

DEFINE_MODULE(MODULE_NAME, m) {
    m.def("widest_instruction_set", widest_instruction_set);
    define_blocks(m);
    define_compensated(m);
    define_exponential(m);
    define_gram(m);
    define_lazy_steps(m);
    define_moments(m);
    define_order(m);
    define_products(m);
    define_steps(m);
    define_structure(m);
    define_sweep(m);
    define_vectors(m);
}
