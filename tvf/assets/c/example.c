/* Denoise raw 32-bit float samples of TVF_EARS channels at TVF_SAMPLE_RATE, from standard input to standard output.
 *
 *   cc -std=c99 -O2 example.c tvf.c -lm -o denoise
 *   sox in.wav -t f32 -r $rate -c $ears - | ./denoise 0.8 | sox -t f32 -r $rate -c $ears - out.wav
 */
#include <stdio.h>
#include <stdlib.h>

#include "tvf.h"

static int failed(const char *what)
{
    perror(what);
    return EXIT_FAILURE;
}

int main(int argc, char **argv)
{
    const char *const given = argc > 1 ? argv[1] : "1";
    char *end;
    const float alpha = strtof(given, &end);
    float frame[TVF_FRAME][TVF_EARS], channels[TVF_EARS][TVF_FRAME], *sound[TVF_EARS];
    tvf_state states[TVF_EARS];
    size_t count;

    if (argc > 2) {
        fprintf(stderr, "usage: %s [ALPHA] < IN > OUT\n", argv[0]);
        return EXIT_FAILURE;
    }
    if (end == given || *end || !(alpha >= 0 && alpha <= 1)) {
        fprintf(stderr, "alpha must be a number from 0 to 1, such as 0.8, got '%s'\n", given);
        return EXIT_FAILURE;
    }
    for (int c = 0; c < TVF_EARS; c++) tvf_init(states + c), sound[c] = channels[c];
    while ((count = fread(frame, sizeof *frame, TVF_FRAME, stdin)) > 0) {
        for (int c = 0; c < TVF_EARS; c++)
            for (size_t t = 0; t < count; t++) channels[c][t] = frame[t][c];
        tvf_process_linked(states, TVF_EARS, sound, (int)count, alpha);
        for (int c = 0; c < TVF_EARS; c++)
            for (size_t t = 0; t < count; t++) frame[t][c] = channels[c][t];
        if (fwrite(frame, sizeof *frame, count, stdout) != count) return failed("cannot write the output");
    }
    if (ferror(stdin)) return failed("cannot read the input");
    if (fclose(stdout)) return failed("cannot write the output"); /* the last samples are written only now */
    return EXIT_SUCCESS;
}
