// Every access to device memory passes through here, to be checked and counted.
// It is compiled in one unit with rt.c, which tells it where blocks, barriers and launches begin.

#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdlib.h>
#include <string.h>

#include "rt.h"

enum { FINE, TRAPPED, DEADLOCKED, OUT_OF_BOUNDS, MISALIGNED, RACE, OTHER_DEVICE, UNORDERED };
enum { PAGE = 512, SECTOR = 32 };  // The unit of CuPy's pool, and of a GPU's memory traffic.
enum { PINNED = -1 };              // In place of a device: host memory that all devices can reach.
enum { SEVERAL = 255 };            // In place of a warp or a lane.
enum { MAX_SEGMENTS = 1 << 16, MAX_VIEWS = 256, MAX_STREAMS = 256, MAX_WARPS = 32 };

typedef struct { u64 stream, number; } Operation;  // A launch, a copy or a library's routine.
typedef struct { u64 start, end; } Range;
typedef struct { u64 time : 48, warp : 8, lane : 8; } Access;
typedef struct { Access last[3]; } History;  // Of one element, by READ, WRITE and ATOMIC.
typedef struct { u32 warp, atomics; } Sector;  // The last warp to use it, by `warp_serial`.
typedef struct {
    u32 allocated;  // How many of its bytes belong to a live array.
    u32 serial;     // Which allocation gave it out.
    Operation read, written;
    Sector sectors[PAGE / SECTOR];
} Page;
// One cudaMalloc. Histories are kept by log2 of the element's size, and made when first needed.
typedef struct { u64 start, end; int device; Page *pages; History *histories[4]; } Segment;

// What Python sets before an operation. See memory.py.
struct {
    Operation operation;
    s64 device, check_races, view_count, unordered_count;
    Range views[MAX_VIEWS];            // The kernel's array arguments, where they are known.
    Operation unordered[MAX_STREAMS];  // Each stream's operations after this one may still be running.
} rt_context;

Counts rt_counts;
int rt_outcome;
u64 rt_fault_address;
char rt_shared[SHARED_BYTES] __attribute__((aligned(1024)));

static Segment segments[MAX_SEGMENTS];  // In order of address.
static int segment_count;
static History *shared_histories[4];
static u64 shared_size;

// The clock ticks wherever threads synchronise. Blocks run one after another, so the time of an
// access tells whether it belongs to this launch, this block and this side of the last barrier.
static u64 now = 1, launch_began, block_began, barrier_passed, warp_met[MAX_WARPS];
// A fence and then an atomic is how a block takes over the results of those that have finished.
static u64 acquired;
static int fenced;
static u32 first_warp_of_launch, first_warp_of_block = 1;

static void fail(int outcome, u64 address) {
    if (!rt_outcome) rt_outcome = outcome, rt_fault_address = address;
}

// Segments and allocations.

static int segments_up_to(u64 address) {
    int low = 0, high = segment_count;
    while (low < high) {
        int middle = (low + high) / 2;
        if (segments[middle].start <= address) low = middle + 1;
        else high = middle;
    }
    return low;
}

static inline Segment *find(u64 address) {
    static Segment *recent[256];
    Segment **slot = recent + (address >> 12 ^ address >> 20) % 256, *segment = *slot;
    if (segment && segment->start <= address && address < segment->end) return segment;
    int count = segments_up_to(address);
    return count && address < segments[count - 1].end ? *slot = segments + count - 1 : 0;
}

// Say that `size` bytes from `start`, of the `reserved` that the pool set aside, are an array's.
void rt_mark(u64 start, u64 size, u64 reserved, u32 serial) {
    Segment *segment = find(start);
    for (u64 done = 0; segment && done < reserved; done += PAGE) {
        Page *page = segment->pages + (start + done - segment->start) / PAGE;
        page->allocated = done >= size ? 0 : size - done < PAGE ? size - done : PAGE;
        page->serial = serial;
    }
}

void rt_add_segment(u64 start, u64 size, int device, u32 serial) {
    if (segment_count == MAX_SEGMENTS - 1) abort();
    int place = segments_up_to(start);
    memmove(segments + place + 1, segments + place, (segment_count++ - place) * sizeof(Segment));
    segments[place] = (Segment){start, start + size, device, calloc(size / PAGE + 1, sizeof(Page))};
    rt_mark(start, size, size, serial);
}

void rt_remove_segment(u64 start) {
    Segment *segment = find(start);
    if (!segment) return;
    free(segment->pages);
    for (int i = 0; i < 4; i++) free(segment->histories[i]);
    // This also moves the empty segment from past the end, which `find` may still remember.
    memmove(segment, segment + 1, (segments + segment_count-- - segment) * sizeof(Segment));
}

// The device that holds an address, PINNED, or -2 for ordinary host memory.
int rt_device_of(u64 address) {
    Segment *segment = find(address);
    return segment ? segment->device : -2;
}

u32 rt_serial_of(u64 address) {
    Segment *segment = find(address);
    return segment ? segment->pages[(address - segment->start) / PAGE].serial : 0;
}

// Order between streams.

static inline int may_be_running(Operation other) {
    for (int i = 0; i < rt_context.unordered_count; i++) {
        Operation known = rt_context.unordered[i];
        if (known.stream == other.stream && other.number > known.number) return 1;
    }
    return 0;
}

static inline void use_page(Page *page, u64 address, int mode) {
    if (may_be_running(page->written) || (mode != READ && may_be_running(page->read))) {
        fail(UNORDERED, address);
    }
    *(mode == READ ? &page->read : &page->written) = rt_context.operation;
}

// Check the operand of a copy or of a library's routine. Host memory passes.
int rt_use_range(u64 start, u64 size, int mode, int any_device) {
    Segment *segment = find(start);
    rt_outcome = FINE;
    if (!size || !segment || segment->device == PINNED) return FINE;
    if (!any_device && segment->device != rt_context.device) fail(OTHER_DEVICE, start);
    if (start + size > segment->end) fail(OUT_OF_BOUNDS, segment->end);
    u64 first = start - segment->start, stop = first + size;
    for (u64 at = first / PAGE * PAGE; at < stop && !rt_outcome; at += PAGE) {
        Page *page = segment->pages + at / PAGE;
        if (page->allocated < (stop - at < PAGE ? stop - at : PAGE)) fail(OUT_OF_BOUNDS, segment->start + at);
        use_page(page, segment->start + at, mode);
    }
    return rt_outcome;
}

// Races between the threads of one launch. Accesses from before `horizon` cannot race.

static inline int concurrent(Access other, u64 horizon) {
    if (other.time < horizon) return 0;
    if (other.time < block_began) return 1;
    if (other.time < barrier_passed) return 0;
    if (other.warp != rt_place->warpid) return 1;
    return other.lane != rt_place->laneid && other.time >= warp_met[other.warp];
}

static inline void check_race(History *history, u64 address, int mode, int changes, u64 horizon) {
    if (acquired > horizon) horizon = acquired;
    Access *last = history->last, mine = {now, rt_place->warpid, rt_place->laneid};
    // Threads may all read, all use atomics, or all store the same value.
    for (int other = READ; other <= ATOMIC; other++) {
        int compatible = other == mode && (mode != WRITE || !changes);
        if (!compatible && concurrent(last[other], horizon)) fail(RACE, address);
    }
    if (concurrent(last[mode], horizon)) {  // One record must then stand for both.
        if (last[mode].time < block_began) return;
        if (last[mode].warp != mine.warp) mine.warp = SEVERAL;
        mine.lane = SEVERAL;
    }
    last[mode] = mine;
}

static inline void check_races(History **histories, u64 bytes, u64 offset, char *at, int size,
                               int count, int mode, const char *value, u64 horizon) {
    int log = __builtin_ctz(size);
    if (!histories[log]) histories[log] = calloc((bytes >> log) + 1, sizeof(History));
    for (int i = 0; i < count; i++) {
        int changes = mode == WRITE && memcmp(at + i * size, value + i * size, size);
        check_race(histories[log] + (offset >> log) + i, (u64)at, mode, changes, horizon);
    }
}

// Accesses by kernels.

static inline int in_a_view(u64 start, u64 end) {
    static u8 recent[256];
    u8 *slot = recent + (start >> 12 ^ start >> 20) % 256;
    Range *views = rt_context.views;
    if (*slot < rt_context.view_count && views[*slot].start <= start && end <= views[*slot].end) return 1;
    for (int i = 0; i < rt_context.view_count; i++) {
        if (views[i].start <= start && end <= views[i].end) return *slot = i, 1;
    }
    return 0;
}

// A kernel may also point at its own stack, and at its module's constants.
static int is_the_kernels_own(u64 address) {
    static u64 known_page = -1;
    Dl_info module;
    if (address - (u64)__builtin_frame_address(0) < 128 << 10 || address >> 12 == known_page) return 1;
    if (!dladdr((void *)address, &module)) return 0;
    known_page = address >> 12;
    return 1;
}

static inline void count_access(Sector *sector, int mode) {
    u32 warp_serial = first_warp_of_block + rt_place->warpid;
    if (sector->warp < first_warp_of_launch) rt_counts.sectors++, sector->atomics = 0;
    rt_counts.requests += sector->warp != warp_serial;
    sector->warp = warp_serial;
    rt_place->loads += mode == READ;
    if (mode == ATOMIC) {
        rt_counts.atomics++;
        if (++sector->atomics > rt_counts.contended_atomics) rt_counts.contended_atomics = sector->atomics;
    }
}

// Return where `count` elements of `size` bytes are to be accessed: a harmless place after a fault.
void *rt_access(u64 address, int size, int count, int mode, const void *value) {
    static char nowhere[64] __attribute__((aligned(64)));
    u64 bytes = size * count, offset = address - (u64)rt_shared;
    char *at = (char *)address;
    if (address & (bytes - 1)) return fail(MISALIGNED, address), nowhere;
    if (mode == ATOMIC && fenced) acquired = ++now, fenced = 0;
    if (offset < SHARED_BYTES) {
        if (offset + bytes > shared_size) return fail(OUT_OF_BOUNDS, address), nowhere;
        if (rt_context.check_races) {
            check_races(shared_histories, SHARED_BYTES, offset, at, size, count, mode, value, block_began);
        }
        return at;
    }
    Segment *segment = find(address);
    if (!segment) return is_the_kernels_own(address) ? at : (fail(OUT_OF_BOUNDS, address), nowhere);
    offset = address - segment->start;
    Page *page = segment->pages + offset / PAGE;
    if (offset % PAGE + bytes > page->allocated || (rt_context.view_count && !in_a_view(address, address + bytes))) {
        return fail(OUT_OF_BOUNDS, address), nowhere;
    }
    if (segment->device != PINNED) {
        if (segment->device != rt_context.device) fail(OTHER_DEVICE, address);
        use_page(page, address, mode);
    }
    count_access(page->sectors + offset % PAGE / SECTOR, mode);
    if (rt_context.check_races) {
        u64 length = segment->end - segment->start;
        check_races(segment->histories, length, offset, at, size, count, mode, value, launch_began);
    }
    return at;
}

void rt_fence(void) { fenced = 1; }

static void begin_launch(int shared_bytes) {
    rt_outcome = FINE, rt_counts = (Counts){0}, shared_size = shared_bytes;
    launch_began = ++now, first_warp_of_launch = first_warp_of_block + MAX_WARPS;
}

static void begin_block(void) {
    block_began = barrier_passed = ++now, acquired = fenced = 0;
    first_warp_of_block += MAX_WARPS;
    memset(rt_shared, 0xff, shared_size);  // Memory that was never written reads as NaN.
}
