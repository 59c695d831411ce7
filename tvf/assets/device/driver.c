/* Runs the exported C over the frames in the file "job", and writes the file "result". See tvf.device.cortex. */
#include <stdio.h>

#include "board.h"
#include "tvf.h"

enum { FRAMES, SAMPLES, INTERRUPT };

static struct {
    int32_t calls, block, late;
} schedule;

static struct {
    float alpha, sound[TVF_EARS * TVF_FRAME]; /* one ear after the other */
    uint32_t instructions, longest_filter, control;
} frame;

static tvf_state state[TVF_EARS];

#if TVF_LIVE
/* What firmware does, but in turns: the controller's gains arrive `late` samples into the frame. */
static void as_firmware(void)
{
    for (int t = 0; t < TVF_FRAME; t += schedule.block) {
        const int count = TVF_FRAME - t < schedule.block ? TVF_FRAME - t : schedule.block;
        uint32_t then = mark(), took;
        if (t <= schedule.late && schedule.late < t + count) {
            tvf_control(state, frame.alpha);
            frame.control = instructions_since(then);
            then = mark();
        }
        tvf_filter(state, frame.sound + t, frame.sound + t, count);
        took = instructions_since(then);
        if (took > frame.longest_filter) frame.longest_filter = took;
    }
}
#endif

int main(void)
{
    FILE *job = fopen("job", "rb"), *result = fopen("result", "wb");
    uint32_t memory[2] = {sizeof state, 0};
    if (!job || !result || fread(&schedule, sizeof schedule, 1, job) != 1) return 1;
    for (int c = 0; c < TVF_EARS; c++) tvf_init(state + c);
    start_counting();
    while (fread(&frame, sizeof frame, 1, job) == 1) {
        const uint32_t then = mark();
#if TVF_EARS == 2
        tvf_process_linked(state, 2, (float *[]){frame.sound, frame.sound + TVF_FRAME}, TVF_FRAME, frame.alpha);
#else
        if (schedule.calls == FRAMES) tvf_process(state, frame.sound, frame.sound, frame.alpha);
#endif
#if TVF_LIVE
        if (schedule.calls == SAMPLES)
            for (int t = 0; t < TVF_FRAME; t++) frame.sound[t] = tvf_sample(state, frame.sound[t], frame.alpha);
        if (schedule.calls == INTERRUPT) as_firmware();
#endif
        frame.instructions = instructions_since(then);
        if (fwrite(&frame, sizeof frame, 1, result) != 1) return 1;
    }
    memory[1] = deepest_stack();
    return fwrite(memory, sizeof memory, 1, result) != 1 || fclose(result);
}
