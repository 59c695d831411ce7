/* The denoiser as a LADSPA plug-in. Written by `tvf export-c --ladspa`. MIT licence.
 *
 *   $build
 *   ffmpeg -i in.wav -af ladspa=file=./tvf_ladspa.so:plugin=tvf_stereo:controls=c0=0.8:latency=1 out.wav
 *
 * The labels are tvf_mono and tvf_stereo, whose two channels get the same filter. A model with two ears has
 * only tvf_stereo.
 * On Debian and Ubuntu, ladspa.h is in the package ladspa-sdk. */
#include <ladspa.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "tvf.h"

/* The controls come first, so that both labels can share one table of ports. */
enum { ALPHA_PORT, LATENCY_PORT, AUDIO_PORTS, MOST_CHANNELS = 2 };
#define INPUT_PORT(channel) (AUDIO_PORTS + 2 * (channel))
#define OUTPUT_PORT(channel) (INPUT_PORT(channel) + 1)
#define PORT_COUNT(channels) INPUT_PORT(channels)

/* Each channel's block holds new input before `place`, and the last block's output from there on. */
typedef struct {
    LADSPA_Data *ports[PORT_COUNT(MOST_CHANNELS)];
    long hz;
    int channels, block, place;
    float blocks[MOST_CHANNELS][TVF_LONGEST_FRAME];
    tvf_state states[MOST_CHANNELS];
} instance;

/* The first sample of a block waits for the last. */
static void report_latency(const instance *self)
{
    if (self->ports[LATENCY_PORT]) *self->ports[LATENCY_PORT] = (LADSPA_Data)(self->block - 1);
}

static void activate(LADSPA_Handle handle)
{
    instance *const self = handle;
    for (int c = 0; c < self->channels; c++) self->block = tvf_init_at(self->states + c, self->hz);
    if (TVF_LIVE && self->block) self->block = 1;
    memset(self->blocks, 0, sizeof self->blocks);
    self->place = 0;
    report_latency(self); /* PipeWire reads it before the first run */
}

static LADSPA_Handle instantiate(const LADSPA_Descriptor *descriptor, unsigned long rate)
{
    instance *const self = calloc(1, sizeof *self);
    if (!self) return NULL;
    self->hz = (long)rate;
    self->channels = (int)(descriptor->PortCount - AUDIO_PORTS) / 2;
    activate(self);
    if (self->block) return self;
    /* LADSPA has no way to tell the host why. */
    if (TVF_ANY_RATE)
        fprintf(stderr, "%s: needs a sample rate from %d to %d Hz, got %lu; resample first\n", descriptor->Label,
                TVF_LOWEST_RATE, TVF_HIGHEST_RATE, rate);
    else
        fprintf(stderr, "%s: needs a sample rate of %d Hz, got %lu; resample first, or export plus or live\n",
                descriptor->Label, TVF_SAMPLE_RATE, rate);
    free(self);
    return NULL;
}

static void connect_port(LADSPA_Handle handle, unsigned long port, LADSPA_Data *data)
{
    instance *const self = handle;
    if (port < PORT_COUNT(MOST_CHANNELS)) self->ports[port] = data;
}

/* Every input is read before any output is written, so the host may give one buffer to any input and output.
 * An input that the host left unconnected is silent. */
static void run(LADSPA_Handle handle, unsigned long count)
{
    instance *const self = handle;
    LADSPA_Data *const *const ports = self->ports;
    const float alpha = ports[ALPHA_PORT] ? *ports[ALPHA_PORT] : 1.0f;
    float *const blocks[MOST_CHANNELS] = {self->blocks[0], self->blocks[1]};
    for (unsigned long t = 0; t < count; t++) {
        for (int c = 0; c < self->channels; c++)
            blocks[c][self->place] = ports[INPUT_PORT(c)] ? ports[INPUT_PORT(c)][t] : 0.0f;
        if (++self->place == self->block) {
            tvf_process_linked(self->states, self->channels, blocks, self->block, alpha);
            self->place = 0;
        }
        for (int c = 0; c < self->channels; c++)
            if (ports[OUTPUT_PORT(c)]) ports[OUTPUT_PORT(c)][t] = blocks[c][self->place];
    }
    report_latency(self);
}

static const LADSPA_PortDescriptor PORT_KINDS[] = {
    LADSPA_PORT_CONTROL | LADSPA_PORT_INPUT, LADSPA_PORT_CONTROL | LADSPA_PORT_OUTPUT,
    LADSPA_PORT_AUDIO | LADSPA_PORT_INPUT,   LADSPA_PORT_AUDIO | LADSPA_PORT_OUTPUT,
    LADSPA_PORT_AUDIO | LADSPA_PORT_INPUT,   LADSPA_PORT_AUDIO | LADSPA_PORT_OUTPUT};

#define BOUNDED (LADSPA_HINT_BOUNDED_BELOW | LADSPA_HINT_BOUNDED_ABOVE)
static const LADSPA_PortRangeHint PORT_RANGES[PORT_COUNT(MOST_CHANNELS)] = {
    [ALPHA_PORT] = {BOUNDED | LADSPA_HINT_DEFAULT_1, 0, 1},
    [LATENCY_PORT] = {BOUNDED | LADSPA_HINT_INTEGER | LADSPA_HINT_DEFAULT_0, 0, TVF_LONGEST_FRAME}};

/* Hosts look for an output with the name "latency", in samples. */
#if TVF_EARS == 1
static const char *const MONO_PORTS[] = {"Alpha", "latency", "Input", "Output"};
#endif
static const char *const STEREO_PORTS[] = {"Alpha", "latency", "Input L", "Output L", "Input R", "Output R"};

#define DESCRIPTOR(channels, label, name, port_names)                                                             \
    {.UniqueID = $identifier + (channels) - 1, .Label = label, .Properties = LADSPA_PROPERTY_HARD_RT_CAPABLE,     \
     .Name = name, .Maker = "tvf", .Copyright = "MIT", .PortCount = PORT_COUNT(channels),                         \
     .PortDescriptors = PORT_KINDS, .PortNames = port_names, .PortRangeHints = PORT_RANGES,                       \
     .instantiate = instantiate, .connect_port = connect_port, .activate = activate, .run = run, .cleanup = free}

static const LADSPA_Descriptor DESCRIPTORS[] = {
#if TVF_EARS == 1
    DESCRIPTOR(1, "tvf_mono", "Speech denoiser (tvf_mono)", MONO_PORTS),
#endif
    DESCRIPTOR(2, "tvf_stereo", "Speech denoiser (tvf_stereo)", STEREO_PORTS)};

/* The only name that a host should see. With the rest hidden, it can load two models at once. */
#ifdef __GNUC__
__attribute__((visibility("default")))
#endif
const LADSPA_Descriptor *ladspa_descriptor(unsigned long index)
{
    return index < sizeof DESCRIPTORS / sizeof *DESCRIPTORS ? DESCRIPTORS + index : NULL;
}
