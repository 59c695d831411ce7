/* Firmware in small: a timer's interrupt filters each block, and really does preempt the controller.
 * It reads and writes the same files as the driver. */
#include <stdio.h>

#include "board.h"
#include "tvf.h"

#define FRAMES 48
#define BLOCK 16
#define SYSTICK ((volatile uint32_t *)0xE000E010)
#define TICKS_A_BLOCK 1600 /* 64,000 instructions, so the controller ends within a quarter of a frame */

static struct {
    float alpha, sound[TVF_FRAME];
    uint32_t unused[2], preempted;
} frames[FRAMES];
static tvf_state state;
static volatile int done;

void systick_handler(void)
{
    if (done < FRAMES * TVF_FRAME) {
        float *block = frames[done / TVF_FRAME].sound + done % TVF_FRAME;
        tvf_filter(&state, block, block, BLOCK);
        done += BLOCK;
    }
}

int main(void)
{
    FILE *job = fopen("job", "rb"), *result = fopen("result", "wb");
    uint32_t unused[3];
    if (fread(unused, sizeof unused, 1, job) != 1 || fread(frames, sizeof frames, 1, job) != 1) return 1;
    tvf_init(&state);
    SYSTICK[1] = TICKS_A_BLOCK - 1;
    SYSTICK[0] = 7;
    for (int before; (before = done) < FRAMES * TVF_FRAME;)
        if (tvf_control(&state, frames[0].alpha)) frames[done / TVF_FRAME % FRAMES].preempted = (done - before) / BLOCK;
    fwrite(frames, sizeof frames, 1, result);
    fwrite(unused, sizeof *unused, 2, result);
    return fclose(result);
}
