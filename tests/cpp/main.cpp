#include <atomic>
#include <cstdio>
#include <cstdlib>
#include <new>
#include <string_view>

#include "check.hpp"

namespace {

std::atomic<long> allocation_count{0};

#ifdef _WIN32
void* acquire(std::size_t size, std::size_t alignment) { return _aligned_malloc(size, alignment); }
void release(void* memory) { _aligned_free(memory); }
#else
void* acquire(std::size_t size, std::size_t alignment) {
  void* memory = nullptr;
  return posix_memalign(&memory, alignment, size) == 0 ? memory : nullptr;
}
void release(void* memory) { std::free(memory); }
#endif

void* allocate(std::size_t size, std::size_t alignment) {
  ++allocation_count;
  void* memory = acquire(size == 0 ? 1 : size, alignment < 16 ? 16 : alignment);
  if (memory == nullptr) throw std::bad_alloc();
  return memory;
}

}  // namespace

void* operator new(std::size_t size) { return allocate(size, 16); }
void* operator new(std::size_t size, std::align_val_t alignment) {
  return allocate(size, static_cast<std::size_t>(alignment));
}
void operator delete(void* memory) noexcept { release(memory); }
void operator delete(void* memory, std::size_t) noexcept { release(memory); }
void operator delete(void* memory, std::align_val_t) noexcept { release(memory); }
void operator delete(void* memory, std::size_t, std::align_val_t) noexcept { release(memory); }

std::vector<testing::Case>& testing::cases() {
  static std::vector<Case> all;
  return all;
}

long testing::allocations() { return allocation_count; }

// An argument picks the tests whose names start with it.
int main(int argc, char** argv) {
  if (argc > 1) {
    std::erase_if(testing::cases(), [&](const testing::Case& test) {
      return !std::string_view(test.name).starts_with(argv[1]);
    });
  }
  int failed = 0;
  for (const testing::Case& test : testing::cases()) {
    try {
      test.run();
    } catch (const std::exception& error) {
      std::printf("FAILED %s: %s\n", test.name, error.what());
      ++failed;
    }
  }
  std::printf("%d passed, %d failed\n", static_cast<int>(testing::cases().size()) - failed, failed);
  return failed == 0 && !testing::cases().empty() ? 0 : 1;
}
