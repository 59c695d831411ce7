/* A demanding host. It runs tvf_stereo over standard input, which holds all of one channel and then the other.
 * Each output shares its buffer with the other channel's input, and the block size keeps changing.
 * It fails if the plug-in allocates while it runs. Its argument is the rate, and it prints the latency on
 * standard error, as PipeWire reads it: straight after `activate`. */
#include <ladspa.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

static int running;
void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t), *__libc_realloc(void *, size_t);
void *malloc(size_t size) { return running ? abort(), NULL : __libc_malloc(size); }
void *calloc(size_t count, size_t size) { return running ? abort(), NULL : __libc_calloc(count, size); }
void *realloc(void *old, size_t size) { return running ? abort(), NULL : __libc_realloc(old, size); }

int main(int argc, char **argv)
{
    static float sound[1 << 17], before[700];
    static const unsigned long sizes[] = {0, 1, 511, 2, 1500, 64, 513};
    const unsigned long length = fread(sound, sizeof *sound, 1 << 17, stdin) / 2;
    const LADSPA_Descriptor *const plugin = ladspa_descriptor(1);
    const LADSPA_Handle handle = plugin->instantiate(plugin, strtoul(argv[argc - 1], NULL, 10));
    const LADSPA_Handle other = plugin->instantiate(plugin, 48000); /* whose rate must not leak into the first */
    float alpha = NAN, latency = -1;

    running = 1;
    plugin->run(handle, 100); /* with no port connected */
    plugin->connect_port(handle, 99, before);
    plugin->connect_port(handle, 0, &alpha);
    for (int t = 0; t < 700; t++) before[t] = t % 7 * 0.1f;
    for (unsigned long port = 2; port < 6; port++) plugin->connect_port(handle, port, before);
    plugin->run(handle, 700);
    plugin->connect_port(handle, 1, &latency);
    plugin->activate(handle); /* which must forget all of that */
    const float reported = latency;
    plugin->activate(other);

    alpha = 1;
    for (unsigned long t = 0, n = 0, count; t < length; t += count, n++) {
        count = sizes[n % 7] < length - t ? sizes[n % 7] : length - t;
        plugin->connect_port(handle, 2, sound + t);
        plugin->connect_port(handle, 3, sound + length + t);
        plugin->connect_port(handle, 4, sound + length + t);
        plugin->connect_port(handle, 5, sound + t);
        plugin->run(handle, count);
    }
    running = 0;
    fprintf(stderr, "%g", reported);
    plugin->cleanup(handle);
    plugin->cleanup(other);
    return fwrite(sound, sizeof *sound, 2 * length, stdout) != 2 * length || ladspa_descriptor(2);
}
