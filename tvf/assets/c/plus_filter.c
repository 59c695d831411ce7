/* The filter: state-variable sections that glide to the controller's gains. All of it is fit for an interrupt. */

/* The samples between two moves of the coefficients, and those that the way to new gains takes. */
static inline int part_of(const tvf_state *state) { return rate_of(state)->frame / TVF_PARTS; }
static inline int glide_of(const tvf_state *state) { return rate_of(state)->frame / 2; }

/* 10 to the power of db / 40, to single precision for a section's range of gains. */
static inline float amplitude_of(float db)
{
    const float root = small_exp(db * (LN_10 / 160));
    return root * root * (root * root);
}

/* Set the sections to a share of the way from the old gains to the new. */
static void tune(tvf_state *state, float share)
{
    const tvf_rate *const rate = rate_of(state);
    for (int k = 0; k < rate->sections; k++) {
        const float amplitude = amplitude_of(state->from.db[k] + share * (state->to.db[k] - state->from.db[k]));
        const float inverse = 1 / amplitude, tuning = rate->warped[k] * rate->warped[k];
        state->sections[k].drive = 2 / (1 + tuning + rate->bandwidths[k] * inverse);
        state->sections[k].tuning = tuning;
        state->sections[k].mix = 0.5f * rate->bandwidths[k] * (amplitude - inverse);
    }
}

/* Take up new gains if there are any and the last glide is over, tune, and say when that is next due. */
static void retune(tvf_state *state)
{
    const int part = part_of(state), glide = glide_of(state);
    if (state->place % part == 0) {
        if (SHARED(int, state->ready) && (state->age >= glide || !state->steered)) {
            state->from = state->to;
            state->to = state->next;
            if (!state->steered) state->from.alpha = state->to.alpha;
            state->age = 0, state->steered = 1;
            SHARED(int, state->ready) = 0;
        }
        for (tvf_section *s = state->sections; s != state->sections + SECTIONS; s++)
            s->band = flushed(s->band), s->low = flushed(s->low);
    }
    state->due = part;
    if (state->age < glide && state->from.alpha != state->to.alpha) { /* finer steps, so that the jump makes no click */
        state->due = FINE_PART;
        tune(state, (float)(state->age + FINE_PART) / (float)glide);
    } else if (state->age <= glide) {
        tune(state, RAMP[state->age / part]);
    }
}

/* One sample through a section. Its band-pass signal is scaled by 2 / warped, which saves two products. */
static inline float peaking(tvf_section *s, float x)
{
    const float v = s->drive * (x + (s->band - s->low));
    s->band = v - s->band;
    s->low = MAC(s->tuning, v, s->low);
    return MAC(s->mix, v, x);
}

static inline float run_sample(tvf_section *s, int sections, float x)
{
    for (; sections > 0; sections -= 4, s += 4) x = peaking(s + 3, peaking(s + 2, peaking(s + 1, peaking(s, x))));
    return x;
}

/* `count` samples through the sections. Four at a time fit in the registers. */
static void run_cascade(tvf_section *restrict s, int sections, const float *in, float *out, int count)
{
    for (; sections > 0; sections -= 4, s += 4, in = out) {
        tvf_section a = s[0], b = s[1], c = s[2], d = s[3];
        for (int t = 0; t < count; t++) out[t] = peaking(&d, peaking(&c, peaking(&b, peaking(&a, in[t]))));
        s[0] = a, s[1] = b, s[2] = c, s[3] = d;
    }
}

/* A sample less the running mean, which starts again after a frame of digital silence. The mean's steps would be
 * lost in rounding beside a large offset, so `unspent` keeps what the mean could not take of them. */
static inline float centred(tvf_state *state, float x)
{
    const int frame = rate_of(state)->frame;
    const float before = state->mean, gap = x - before - state->unspent;
    float step;
    if (!REMOVE_OFFSET) return x;
    if (x != state->last_input || state->averaged == 0)
        state->repeats = 0;
    else if (state->repeats == frame || ++state->repeats == frame)
        state->averaged = 0;
    if (state->averaged < OFFSET_FRAMES * frame) state->averaged++;
    step = gap * (1 / (float)state->averaged);
    state->last_input = x;
    state->unspent += step;
    state->mean = before + state->unspent;
    state->unspent -= state->mean - before;
    return gap - step;
}

/* The output, from the input x, its centred version, and what the sections made of that. */
static inline float finished(const tvf_state *state, int age, float x, float dry, float wet)
{
    const int glide = glide_of(state);
    float gain = state->to.gain, alpha = state->to.alpha;
    if (age < glide) {
        const float left = (float)(glide - 1 - age) / (float)glide;
        gain += left * (state->from.gain - gain), alpha += left * (state->from.alpha - alpha);
    }
    wet += gain * wet;
    return REMOVE_OFFSET ? x + (wet - dry) - alpha * (x - dry) : wet;
}

static inline float *now(tvf_state *state) { return state->heard + state->frame_start + state->place; }

static void end_frame(tvf_state *state)
{
    SHARED(int, state->frame_start) = (state->frame_start + rate_of(state)->frame) % ring_size(rate_of(state));
    SHARED(int, state->waiting) = 1;
}

static inline void advance(tvf_state *state, int count)
{
    state->due -= count;
    if (state->age <= glide_of(state)) state->age += count;
    if ((state->place += count) == rate_of(state)->frame) {
        state->place = 0;
        if (LIVE) end_frame(state);
    }
}

/* Repair samples into `out`, and note their centred version in `dry`. */
static void take(tvf_state *restrict state, const float *in, float *out, float *dry, int count)
{
    for (int t = 0; t < count; t++) dry[t] = centred(state, out[t] = repaired(in[t]));
}

/* Filter what `take` left in `out` and `dry`, until a retuning is due or `count` are done. Returns how many. */
static int render(tvf_state *state, float *restrict out, const float *dry, int count)
{
    float wet[TVF_LONGEST_FRAME / TVF_PARTS];
    if (state->due == 0) retune(state);
    if (count > state->due) count = state->due;
    run_cascade(state->sections, rate_of(state)->sections, dry, wet, count);
    for (int t = 0; t < count; t++) out[t] = finished(state, state->age + t, out[t], dry[t], wet[t]);
    advance(state, count);
    return count;
}

#if TVF_LIVE
static inline int left_in_frame(const tvf_state *state, int count)
{
    const int left = rate_of(state)->frame - state->place;
    return count < left ? count : left;
}

/* For a single sample it does not pay to load the sections into registers. */
static inline float filter_sample(tvf_state *state, float x)
{
    const float dry = *now(state) = centred(state, x = repaired(x));
    if (state->due == 0) retune(state);
    x = finished(state, state->age, x, dry, run_sample(state->sections, rate_of(state)->sections, dry));
    advance(state, 1);
    return x;
}

void tvf_filter(tvf_state *state, const float *in, float *out, int count)
{
    if (count == 1) {
        *out = filter_sample(state, *in);
        return;
    }
    while (count > 0) {
        const int piece = left_in_frame(state, count);
        float *const dry = now(state);
        take(state, in, out, dry, piece);
        for (int t = 0; t < piece;) t += render(state, out + t, dry + t, piece - t);
        in += piece, out += piece, count -= piece;
    }
}

int tvf_control(tvf_state *state, float alpha)
{
    if (SHARED(int, state->ready)) return 0; /* the filter has yet to take up the last gains */
    if (SHARED(int, state->waiting)) {
        hear(state, 1);
        aim(state, alpha);
        return 1;
    }
    if (!state->aimed) aim(state, alpha);
    return 0;
}

float tvf_sample(tvf_state *state, float x, float alpha)
{
    if (state->place == 0) aim(state, alpha);
    x = filter_sample(state, x);
    if (state->place == 0) hear(state, 1);
    return x;
}

/* A live model is steered by the frame that it has just played, and may stop anywhere. */
static void run_live(tvf_state *states, int channels, float *const *sound, int count, float alpha)
{
    for (int t = 0, piece; t < count; t += piece) {
        piece = left_in_frame(states, count - t);
        for (int c = 0; c < channels; c++) {
            if (states[c].place == 0) aim(states + c, alpha);
            tvf_filter(states + c, sound[c] + t, sound[c] + t, piece);
        }
        if (states->place == 0) hear(states, channels);
    }
}
#endif

void tvf_process_linked(tvf_state *states, int channels, float *const *sound, int count, float alpha)
{
    const int start = states->frame_start;
    if (TVF_EARS == 2 && channels != 2) return;
    count = at_most_a_frame(states, count);
#if TVF_LIVE
    if (LIVE) {
        run_live(states, channels, sound, count, alpha);
        return;
    }
#endif
    for (int c = 0; c < channels; c++) {
        float *const dry = states[c].heard + start;
        take(states + c, sound[c], sound[c], dry, count);
        memset(dry + count, 0, (size_t)(rate_of(states)->frame - count) * sizeof *dry);
        end_frame(states + c);
    }
    hear(states, channels);
    for (int c = 0; c < channels; c++) {
        aim(states + c, alpha);
        for (int t = 0; t < count;) t += render(states + c, sound[c] + t, states[c].heard + start + t, count - t);
    }
}
