/* Each band's height above each tracker, which then moves. */
static void measure(tvf_state *state, float features[FEATURES][BANDS])
{
    float power[HALF + 1], energy[BANDS], total = (float)BAND_FLOOR, level;
    power_spectrum(state->history, power);
    for (int b = 0; b < BANDS; b++) {
        energy[b] = 0.0f;
        for (int k = (int)EDGES[b]; k < (int)EDGES[b + 1]; k++) energy[b] += power[k];
        total += energy[b];
    }
    for (int b = 0; b < BANDS; b++) energy[b] = logf(energy[b] + (float)RELATIVE_FLOOR * total);
    level = logf(total) - (float)(FEATURE_OFFSET / FEATURE_SCALE);
    for (int i = 0; i < FEATURES; i++) {
        const float up = RATES[2 * i], down = RATES[2 * i + 1];
        for (int b = 0; b < BANDS; b++) {
            const float target = i ? energy[b] : level;
            const float trail = state->started || up == 0.0f ? state->trails[i][b] : target;
            features[i][b] = (float)FEATURE_SCALE * (energy[b] - trail);
            state->trails[i][b] = trail + (target - trail) * (target > trail ? up : down);
        }
    }
    state->started = 1;
}

#define WIDEST (TVF_WIDTH > LOCAL_WIDTH ? TVF_WIDTH : LOCAL_WIDTH)

/* One frame of a GRU, whose output replaces `x`. Returns the next layer. */
static const float *gru(const float *layer, float *x, float *memory, int width)
{
    float fresh[3 * WIDEST], old[3 * WIDEST];
    layer = dense(dense(layer, x, width, fresh, 3 * width), memory, width, old, 3 * width);
    for (int i = 0; i < width; i++) {
        const float reset = sigmoid(fresh[i] + old[i]), keep = sigmoid(fresh[width + i] + old[width + i]);
        const float proposal = 2.0f * sigmoid(2.0f * (fresh[2 * width + i] + reset * old[2 * width + i])) - 1.0f;
        x[i] = memory[i] = flushed(proposal + keep * (memory[i] - proposal));
    }
    return layer;
}

/* The logit of section k, from its neighbourhood, the controller's advice and its own memory. */
static float band_logit(const float *layer, float features[FEATURES][BANDS], const float *advice, float *memory, int k)
{
    float inputs[FEATURES * NEIGHBOURS + CONTEXT], hidden[LOCAL_WIDTH], logit;
    for (int i = 0; i < FEATURES; i++)
        for (int j = 0; j < NEIGHBOURS; j++) inputs[i * NEIGHBOURS + j] = features[i][(int)NEARBY[k * NEIGHBOURS + j]];
    memcpy(inputs + FEATURES * NEIGHBOURS, advice + CONTEXT * k, CONTEXT * sizeof *inputs);
    layer = dense(layer, inputs, FEATURES * NEIGHBOURS + CONTEXT, hidden, LOCAL_WIDTH);
    relu(hidden, LOCAL_WIDTH);
    dense(gru(layer, hidden, memory, LOCAL_WIDTH), hidden, LOCAL_WIDTH, &logit, 1);
    return logit + advice[CONTEXT * k];
}

/* Run the controller on the history, set the wanted band gains, and make room for the next frame. */
static void hear(tvf_state *state)
{
    float features[FEATURES][BANDS], inputs[2 * BANDS], x[TVF_WIDTH], head[CONTEXT * TVF_SECTIONS];
    const float *layer;
    measure(state, features);
    memcpy(inputs, features, sizeof inputs);
    layer = dense(LAYERS, inputs, 2 * BANDS, x, TVF_WIDTH);
    relu(x, TVF_WIDTH);
    layer = GRU ? gru(layer, x, state->memory, TVF_WIDTH) : fwp(layer, x, TVF_WIDTH, DECAY, state->memory, x);
    layer = dense(layer, x, TVF_WIDTH, head, (LOCAL ? CONTEXT : 1) * TVF_SECTIONS);
    for (int k = 0; k < TVF_SECTIONS; k++) {
        const float logit = LOCAL ? band_logit(layer, features, head, state->memories[k], k) : head[k];
        state->wanted[k] = 20.0f * log10f((float)MIN_GAIN + (float)(1 - MIN_GAIN) * sigmoid(logit));
    }
    memmove(state->history, state->history + TVF_FRAME, (TVF_WINDOW - TVF_FRAME) * sizeof *state->history);
}

/* Begin a frame: from the wanted band gains to those of the sections, in dB, and a broadband factor. */
static void aim(tvf_state *state, float alpha)
{
    state->moved = state->aimed && alpha != state->alpha;
    state->alpha = alpha;
    state->aimed = 1;
    memcpy(state->from, state->to, sizeof state->to);
    for (int k = 0; k <= TVF_SECTIONS; k++) {
        float total = 0.0f;
        for (int j = 0; j < TVF_SECTIONS; j++) total += STEERING[k * TVF_SECTIONS + j] * state->wanted[j];
        if (k < TVF_SECTIONS) total = fminf(fmaxf(total, (float)-MAX_SECTION_DB), (float)MAX_SECTION_DB);
        state->to[k] = (alpha > 1.0f ? 1.0f : alpha > 0.0f ? alpha : 0.0f) * total;
    }
    state->gain[0] = powf(10.0f, state->from[TVF_SECTIONS] / 20.0f);
    state->gain[1] = powf(10.0f, state->to[TVF_SECTIONS] / 20.0f);
}

/* Set the state-variable sections for one part of the frame. */
static void tune(tvf_state *state, float share)
{
    for (int k = 0; k < TVF_SECTIONS; k++) {
        const float amplitude = powf(10.0f, (state->from[k] + share * (state->to[k] - state->from[k])) / 40.0f);
        state->a[k] = 1.0f / (1.0f + TUNING[k] * (TUNING[k] + 1.0f / (QS[k] * amplitude)));
        state->m[k] = (amplitude - 1.0f / amplitude) / QS[k];
    }
}

static float filter(tvf_state *state, float x)
{
    const float fade = (float)(state->place + 1) / (TVF_FRAME / 2);
    for (int k = 0; k < TVF_SECTIONS; k++) {
        const float v = state->a[k] * (state->s1[k] + TUNING[k] * (x - state->s2[k]));
        state->s1[k] = 2.0f * v - state->s1[k];
        state->s2[k] += 2.0f * TUNING[k] * v;
        x += state->m[k] * v;
    }
    if (state->place % 16 == 0) /* often enough that nothing turns subnormal */
        for (int k = 0; k < TVF_SECTIONS; k++) state->s1[k] = flushed(state->s1[k]), state->s2[k] = flushed(state->s2[k]);
    return x * (state->gain[0] + (state->gain[1] - state->gain[0]) * (fade < 1.0f ? fade : 1.0f));
}

/* One sample. Unless the model is live, the controller has already heard this frame. */
static float step(tvf_state *state, float x, float alpha)
{
    if (state->place == 0) aim(state, alpha);
    if (state->moved) { /* finer steps, so that a jump in alpha makes no click */
        if (state->place % FINE_PART == 0 && state->place < TVF_FRAME / 2)
            tune(state, (float)(state->place + FINE_PART) / (TVF_FRAME / 2));
    } else if (state->place % PART == 0) {
        tune(state, RAMP[state->place / PART]);
    }
    x = filter(state, x);
    state->place = (state->place + 1) % TVF_FRAME;
    return x;
}

#if TVF_LIVE
float tvf_sample(tvf_state *state, float x, float alpha)
{
    float y;
    state->history[TVF_WINDOW - TVF_FRAME + state->place] = x = repaired(x);
    y = step(state, x, alpha);
    if (state->place == 0) hear(state);
    return y;
}

void tvf_process(tvf_state *state, const float *in, float *out, float alpha)
{
    for (int t = 0; t < TVF_FRAME; t++) out[t] = tvf_sample(state, in[t], alpha);
}
#else
void tvf_process(tvf_state *state, const float *in, float *out, float alpha)
{
    for (int t = 0; t < TVF_FRAME; t++) state->history[TVF_WINDOW - TVF_FRAME + t] = out[t] = repaired(in[t]);
    hear(state);
    for (int t = 0; t < TVF_FRAME; t++) out[t] = step(state, out[t], alpha);
}
#endif
