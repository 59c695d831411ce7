/* A time-varying IIR speech denoiser, written by `tvf export-c`. MIT licence.
 * C99; needs only libm; allocates nothing; keeps no global state. */
#ifndef TVF_H
#define TVF_H

#ifdef __cplusplus
extern "C" {
#endif

#define TVF_SAMPLE_RATE $rate
#define TVF_FRAME $frame
#define TVF_LIVE $live /* whether the model steers from past frames alone */
#define TVF_WINDOW $window
#define TVF_SECTIONS $sections
#define TVF_WIDTH $width

/* Everything that one mono stream remembers. The fields are private. */
typedef struct {
$fields
} tvf_state;

/* Start, or start again. */
void tvf_init(tvf_state *state);

/* Denoise TVF_FRAME samples, with full scale at 1. `out` lines up with `in`, and may be the same buffer.
 * `alpha` runs from 0 (untouched) to 1, and a change glides in over the frame. */
void tvf_process(tvf_state *state, const float *in, float *out, float alpha);

#if TVF_LIVE
/* Denoise one sample, with no delay. The last sample of each frame also runs the controller, so takes longer. */
float tvf_sample(tvf_state *state, float x, float alpha);
#endif

#ifdef __cplusplus
}
#endif

#endif
