/* Calls tvf_finish with wild counts, and prints how many samples each call wrote.
 * Each buffer is one frame that ends at a page which may not be touched. */
#include <limits.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

#include "tvf.h"

static float *fenced_frame(void)
{
    const size_t page = (size_t)sysconf(_SC_PAGESIZE);
    char *const pages = mmap(NULL, 2 * page, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    mprotect(pages + page, page, PROT_NONE);
    return (float *)(pages + page) - TVF_FRAME;
}

int main(void)
{
    static const int counts[] = {INT_MAX, TVF_FRAME + 1, TVF_FRAME, 100, 0, -1, INT_MIN};
    static tvf_state state;
    float *const in = fenced_frame(), *const out = fenced_frame();
    tvf_init(&state);
    for (size_t n = 0; n < sizeof counts / sizeof *counts; n++) {
        int written = 0;
        for (int t = 0; t < TVF_FRAME; t++) out[t] = 9;
        tvf_finish(&state, in, out, counts[n], 1);
        for (int t = 0; t < TVF_FRAME; t++) written += out[t] != 9;
        printf("%d\n", written);
    }
    return 0;
}
