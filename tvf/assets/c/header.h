/* A time-varying IIR speech denoiser, written by `tvf export-c`. MIT licence.
 * C99; needs only libm; allocates nothing; keeps no global state. */
#ifndef TVF_H
#define TVF_H

#ifdef __cplusplus
extern "C" {
#endif

/* What was exported. TVF_LIVE says whether the model steers from past frames alone. TVF_EARS is 2 if it needs
 * a left and a right channel, and otherwise 1. */
$sizes#define TVF_ANY_RATE (TVF_LOWEST_RATE < TVF_HIGHEST_RATE)

$state
/* Start, or start again, at TVF_SAMPLE_RATE. */
void tvf_init(tvf_state *state);

/* Start at `hz`, and return the length of a frame there, which takes the place of TVF_FRAME in the calls below.
 * Returns 0 if `hz` lies outside TVF_LOWEST_RATE to TVF_HIGHEST_RATE. */
int tvf_init_at(tvf_state *state, long hz);

#if TVF_EARS == 1
/* Denoise TVF_FRAME samples, with full scale at 1. `out` lines up with `in`, and may be the same buffer.
 * `alpha` runs from 0 (untouched) to 1, and a change glides in over the frame. */
void tvf_process(tvf_state *state, const float *in, float *out, float alpha);

/* Denoise the `count` samples that end a recording, and start again.
 * A count outside 0 to TVF_FRAME is taken as the nearer of the two. */
void tvf_finish(tvf_state *state, const float *in, float *out, int count, float alpha);
#endif

/* Denoise `count` samples of each channel in place, all through the same filter. Each channel has a state in
 * `states`, and a buffer in `sound`. Less than a frame ends the recording, unless the model is live.
 * A model with two ears gives each a filter of its own, and leaves any other number of channels untouched. */
void tvf_process_linked(tvf_state *states, int channels, float *const *sound, int count, float alpha);

#if TVF_LIVE
/* Denoise one sample, with no delay. The last sample of each frame also runs the controller, so takes longer. */
float tvf_sample(tvf_state *state, float x, float alpha);

/* The same work in two halves, for firmware. Do not mix this pair with the calls above on one state.
 *
 * tvf_filter is for the audio interrupt. It denoises any number of samples with no delay, never runs the
 * controller, and calls nothing in libm. `out` may be the same buffer as `in`.
 *
 * tvf_control is for the main loop, or a task that the interrupt can preempt. If a new frame is complete, it
 * runs the controller and returns 1; otherwise it returns 0 at once. tvf_filter takes up the new gains at the
 * next quarter of a frame, and keeps the old ones until then. No lock is needed if both run on one core. */
void tvf_filter(tvf_state *state, const float *in, float *out, int count);
int tvf_control(tvf_state *state, float alpha);
#endif

#ifdef __cplusplus
}
#endif

#endif
