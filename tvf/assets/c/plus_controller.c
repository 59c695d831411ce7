/* The controller: from the newest window of sound to the gains that the filter should glide to. */

#define IN_LANES(count) (((count) + 5) / 6 * 6 * TVF_LANES) /* dense_lanes writes its outputs six at a time */

/* What passes between the controller and an interrupt is read and written in the order of the source. */
#define SHARED(type, field) (*(volatile type *)&(field))

/* The ring of heard sound has whole frames. A live filter writes one more while the controller reads. */
static inline int ring_size(const tvf_rate *rate) { return ((rate->fft - 1) / rate->frame + 1 + LIVE) * rate->frame; }

#define CUES (2 * (TVF_EARS - 1))   /* rows of features that compare the ears, which come first */
#define ROWS (CUES + TVF_FEATURES) /* of features in all, each with a value for every band */

/* The energy of each band. A bin at an edge counts in part. */
static void sum_bands(const tvf_rate *rate, const float *power, float *energy)
{
    for (int b = 0; b < BANDS; b++) {
        const int first = (int)rate->edges[b], last = (int)rate->edges[b + 1];
        float sum = ((float)first - rate->edges[b]) * power[first];
        for (int k = first; k < last; k++) sum += power[k];
        energy[b] = sum + (rate->edges[b + 1] - (float)last) * power[last];
    }
}

/* Where the last complete window begins in the ring. */
static inline int window_start(tvf_state *state)
{
    const int ring = ring_size(rate_of(state));
    return (SHARED(int, state->frame_start) + ring - rate_of(state)->fft) % ring;
}

/* The energy of each band in the last complete window of linked channels. */
static void analyse(tvf_state *states, int channels, float *energy)
{
    float power[TVF_FFT / 2 + 1];
    power_spectrum(states, channels, ring_size(rate_of(states)), window_start(states), power);
    sum_bands(rate_of(states), power, energy);
}

/* Take the logarithm of each band's energy, in place. Returns the level of them all. */
static float compress(float *energy)
{
    float total = BAND_FLOOR;
    for (int b = 0; b < BANDS; b++) total += energy[b];
    for (int b = 0; b < BANDS; b++) energy[b] = logf(energy[b] + RELATIVE_FLOOR * total);
    return logf(total) - FEATURE_OFFSET / FEATURE_SCALE;
}

/* Lift the trackers that have fallen far under all of the last frames, as they do in digital silence. */
static void recover(tvf_state *state, const float *energy)
{
    for (int n = 0; n < RECOVERY; n++)
        if (n == state->oldest || !state->started) memcpy(state->recent[n], energy, (size_t)BANDS * sizeof *energy);
    state->oldest = state->oldest + 1 < RECOVERY ? state->oldest + 1 : 0;
    for (int b = 0; b < BANDS; b++) {
        float least = energy[b] - RECOVERY_MARGIN, lowest = least;
        for (int i = 0; i < TVF_FEATURES; i++)
            if (RECOVERING[i] && state->trails[i][b] < lowest) lowest = state->trails[i][b];
        for (int n = 0; n < RECOVERY && least > lowest; n++) /* nearly always, one of the first few ends the search */
            if (state->recent[n][b] - RECOVERY_MARGIN < least) least = state->recent[n][b] - RECOVERY_MARGIN;
        if (least <= lowest) continue;
        for (int i = 0; i < TVF_FEATURES; i++)
            if (RECOVERING[i] && state->trails[i][b] < least) state->trails[i][b] = least;
    }
}

/* Each band's height above each tracker, which then moves. `features` has a row of BANDS for each tracker. */
static void track(tvf_state *state, const float *energy, float level, float *features)
{
    for (int i = 0; i < TVF_FEATURES; i++) {
        const float up = RISES[i], down = FALLS[i];
        for (int b = 0; b < BANDS; b++) {
            const float target = i ? energy[b] : level;
            const float trail = state->started || up == 0.0f ? state->trails[i][b] : target;
            const float height = FEATURE_SCALE * (energy[b] - trail);
            *features++ = FEATURE_LIMIT > 0.0f ? within(height, -FEATURE_LIMIT, FEATURE_LIMIT) : height;
            state->trails[i][b] = trail + (target - trail) * (target > trail ? up : down);
        }
    }
    if (RECOVERY) recover(state, energy);
    state->started = 1;
}

/* The gates of a GRU's `count` units, from what its two layers gave. Its output replaces `x`. */
static void gate(float *restrict fresh, const float *restrict old, float *restrict x, float *restrict memory, int count)
{
    for (int i = 0; i < 2 * count; i++) fresh[i] = sigmoid(fresh[i] + old[i]);
    for (int i = 0; i < count; i++) {
        const float reset = fresh[i], keep = fresh[count + i];
        const float proposal = 2.0f * sigmoid(2.0f * (fresh[2 * count + i] + reset * old[2 * count + i])) - 1.0f;
        x[i] = memory[i] = flushed(proposal + keep * (memory[i] - proposal));
    }
}

/* One frame of the controller's GRU, whose output replaces `x`. Returns the next layer. */
static const float *gru(const float *layer, float *x, float *memory)
{
    float fresh[PADDED(3 * TVF_WIDTH)], old[PADDED(3 * TVF_WIDTH)];
    layer = dense(layer, x, WIDTH, fresh, 3 * WIDTH);
    layer = dense(layer, memory, WIDTH, old, 3 * WIDTH);
    gate(fresh, old, x, memory, WIDTH);
    return layer;
}

#define START_LANE(o) sum[o] = layer[(o) / TVF_LANES];
#define ADD_LANE(o) sum[o] = MAC(layer[(o) / TVF_LANES], input[(o) % TVF_LANES], sum[o]);

/* A linear layer, stored in blocks of 6 outputs, on four vectors that are interleaved in `x` and in `y`.
 * Each weight is fetched once for all four. Returns the next layer. */
static const float *dense_lanes(const float *restrict layer, const float *restrict x, int inputs, float *restrict y,
                                int outputs)
{
    for (; outputs > 0; outputs -= 6, y += 24) {
        float sum[24];
        TWENTY_FOUR(START_LANE)
        layer += 6;
        for (const float *input = x; input != x + inputs * TVF_LANES; input += TVF_LANES, layer += 6) {
            TWENTY_FOUR(ADD_LANE)
        }
        TWENTY_FOUR(STORE)
    }
    return layer;
}

/* Four runs of the band network, from the run `first` on. Each gives the logits of GROUP sections, from the bands
 * near them and the controller's advice. Spare lanes repeat the last run. */
static void band_logits(const float *layer, const float *features, const float *advice, int first, float *memory,
                        float *logits)
{
    struct { /* as one object, these can take the FFT's place on the stack */
        float inputs[IN_LANES(ROWS * TVF_NEIGHBOURS + TVF_CONTEXT)], hidden[IN_LANES(TVF_LOCAL_WIDTH)];
        float fresh[IN_LANES(3 * TVF_LOCAL_WIDTH)], old[IN_LANES(3 * TVF_LOCAL_WIDTH)], own[IN_LANES(TVF_GROUP)];
    } v;
    for (int lane = 0; lane < TVF_LANES; lane++) {
        const int run = first + lane < RUNS ? first + lane : RUNS - 1;
        float *input = v.inputs + lane;
        for (const float *row = features; row != features + ROWS * BANDS; row += BANDS)
            for (int j = 0; j < NEIGHBOURS; j++, input += TVF_LANES) *input = row[NEARBY[run * NEIGHBOURS + j]];
        for (int j = 0; j < CONTEXT; j++, input += TVF_LANES) *input = advice[run * CONTEXT + j];
    }
    layer = dense_lanes(layer, v.inputs, ROWS * NEIGHBOURS + CONTEXT, v.hidden, LOCAL_WIDTH);
    relu(v.hidden, LOCAL_WIDTH * TVF_LANES);
    layer = dense_lanes(layer, v.hidden, LOCAL_WIDTH, v.fresh, 3 * LOCAL_WIDTH);
    layer = dense_lanes(layer, memory, LOCAL_WIDTH, v.old, 3 * LOCAL_WIDTH);
    gate(v.fresh, v.old, v.hidden, memory, LOCAL_WIDTH * TVF_LANES);
    dense_lanes(layer, v.hidden, LOCAL_WIDTH, v.own, GROUP);
    for (int run = first; run < first + TVF_LANES && run < RUNS; run++)
        for (int j = 0; j < GROUP; j++)
            logits[run * GROUP + j] = advice[run * CONTEXT + j] + v.own[j * TVF_LANES + run - first];
}

/* Run the network on a frame's features, and set the wanted gain of each band in dB. */
static void steer(tvf_state *state, const float *features)
{
    float x[PADDED(TVF_WIDTH)], logits[PADDED(TVF_SECTIONS)];
    const float *layer = dense(LAYERS, features, (CUES + 2) * BANDS, x, WIDTH);
    relu(x, WIDTH);
    layer = GRU ? gru(layer, x, state->memory) : fwp(layer, x, WIDTH, DECAY, state->memory, x);
    if (LOCAL) {
        float advice[PADDED(TVF_RUNS * TVF_CONTEXT)];
        layer = dense(layer, x, WIDTH, advice, RUNS * CONTEXT);
        for (int first = 0; first < RUNS; first += TVF_LANES)
            band_logits(layer, features, advice, first, state->memories[first / TVF_LANES], logits);
    } else {
        dense(layer, x, WIDTH, logits, SECTIONS);
    }
    for (int k = 0; k < SECTIONS; k++)
        state->wanted[k] = STRENGTHS[k] * (20 / LN_10) * logf(MIN_GAIN + (1 - MIN_GAIN) * sigmoid(logits[k]));
}

#if TVF_EARS == 2
/* The energy of each band in the left ear less the right. */
static void analyse_difference(tvf_state *ears, float *energy)
{
    const int ring = ring_size(rate_of(ears));
    float difference[sizeof ears->heard / sizeof(float)], power[TVF_FFT / 2 + 1] = {0};
    for (int t = 0; t < ring; t++) difference[t] = ears[0].heard[t] - ears[1].heard[t];
    add_power(rate_of(ears), difference, ring, window_start(ears), power);
    sum_bands(rate_of(ears), power, energy);
}

/* Set what each ear wants, from its own sound, its likeness to the other ear and its lead over it. */
static void hear(tvf_state *ears, int channels)
{
    float energy[2][TVF_BANDS], apart[TVF_BANDS], features[2][ROWS * TVF_BANDS];
    for (int c = 0; c < channels; c++) {
        analyse(ears + c, 1, energy[c]);
        track(ears + c, energy[c], compress(energy[c]), features[c] + CUES * BANDS);
    }
    analyse_difference(ears, apart);
    compress(apart);
    for (int b = 0; b < BANDS; b++) {
        const float lead = energy[0][b] - energy[1][b], root = expf(-0.5f * fabsf(lead)), sum = 1 + root * root;
        const float shared = 1 - expf(apart[b] - energy[lead < 0][b]) / sum;
        const float likeness = shared / (2 * root / sum + LIKENESS_MARGIN);
        features[0][b] = features[1][b] = CUE_SCALE * logf((1 + likeness) / (1 - likeness));
        features[0][BANDS + b] = CUE_SCALE * within(lead, -MAX_LEAD, MAX_LEAD);
        features[1][BANDS + b] = -features[0][BANDS + b];
    }
    for (int c = 0; c < channels; c++) steer(ears + c, features[c]);
    for (int c = 0; c < channels; c++)
        for (int k = 0; k < SECTIONS; k++) ears[c].wanted[k] = fmaxf(ears[c].wanted[k], ears[!c].wanted[k] - SPREAD_DB);
}
#else
/* Set what each channel wants from the last complete window. The first state holds the controller of them all. */
static void hear(tvf_state *states, int channels)
{
    float energy[TVF_BANDS], features[TVF_FEATURES * TVF_BANDS];
    SHARED(int, states->waiting) = 0;
    analyse(states, channels, energy);
    track(states, energy, compress(energy), features);
    steer(states, features);
    for (int c = 1; c < channels; c++) memcpy(states[c].wanted, states->wanted, sizeof states->wanted);
}
#endif

/* One row of the steering matrix, which turns the wanted band gains into the gain of one stage. */
static inline float steered(const tvf_state *state, int row)
{
    float db = 0.0f;
    for (int j = 0; j < SECTIONS; j++) db += STEERING[row * SECTIONS + j] * state->wanted[j];
    return db;
}

/* Hand the filter the gains of its sections, and a broadband gain. */
static void aim(tvf_state *state, float alpha)
{
    alpha = within(alpha, 0.0f, 1.0f);
    for (int k = 0; k < rate_of(state)->sections; k++)
        SHARED(float, state->next.db[k]) = alpha * within(steered(state, k), -MAX_SECTION_DB, MAX_SECTION_DB);
    SHARED(float, state->next.gain) = expf(alpha * steered(state, SECTIONS) * (LN_10 / 20)) - 1;
    SHARED(float, state->next.alpha) = alpha;
    SHARED(int, state->ready) = state->aimed = 1;
}
