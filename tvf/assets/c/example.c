/* Denoise raw 32-bit float samples, mono at TVF_SAMPLE_RATE, from standard input to standard output.
 *
 *   cc -std=c99 -O2 example.c tvf.c -lm -o denoise
 *   sox in.wav -t f32 -r $rate -c 1 - | ./denoise 0.8 | sox -t f32 -r $rate -c 1 - out.wav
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
    float frame[TVF_FRAME];
    tvf_state state;
    size_t count;

    if (argc > 2) {
        fprintf(stderr, "usage: %s [ALPHA] < IN > OUT\n", argv[0]);
        return EXIT_FAILURE;
    }
    if (end == given || *end || !(alpha >= 0 && alpha <= 1)) {
        fprintf(stderr, "alpha must be a number from 0 to 1, such as 0.8, got '%s'\n", given);
        return EXIT_FAILURE;
    }
    tvf_init(&state);
    while ((count = fread(frame, sizeof *frame, TVF_FRAME, stdin)) > 0) {
        if (count == TVF_FRAME)
            tvf_process(&state, frame, frame, alpha);
        else
            tvf_finish(&state, frame, frame, (int)count, alpha);
        if (fwrite(frame, sizeof *frame, count, stdout) != count) return failed("cannot write the output");
    }
    if (ferror(stdin)) return failed("cannot read the input");
    if (fclose(stdout)) return failed("cannot write the output"); /* the last samples are written only now */
    return EXIT_SUCCESS;
}
