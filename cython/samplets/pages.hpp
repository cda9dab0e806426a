// Mapped memory, which grows without a copy on Linux, and whose untouched pages cost nothing. Some MPI
// libraries keep `malloc` from returning memory, so each `realloc` would leave a copy behind.
#pragma once

#include <sys/mman.h>

#include <algorithm>
#include <cstring>
#include <new>

namespace hpcms {

class Pages {
    char* start = nullptr;
    std::size_t length = 0;

  public:
    Pages() = default;
    Pages(const Pages&) = delete;
    ~Pages() {
        if (start) munmap(start, length);
    }

    char* data() const { return start; }
    std::size_t size() const { return length; }

    // Keeps the contents, which may move.
    void resize(std::size_t bytes) {
#ifdef MREMAP_MAYMOVE
        if (start) return adopt(mremap(start, length, bytes, MREMAP_MAYMOVE), bytes);
#endif
        char* const old = start;
        const std::size_t old_length = length;
        adopt(mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), bytes);
#ifdef MADV_HUGEPAGE
        madvise(start, length, MADV_HUGEPAGE);
#endif
        if (old) std::memcpy(start, old, std::min(old_length, length)), munmap(old, old_length);
    }

  private:
    void adopt(void* mapped, std::size_t bytes) {
        if (mapped == MAP_FAILED) throw std::bad_alloc();
        start = static_cast<char*>(mapped), length = bytes;
    }
};

}  // namespace hpcms
