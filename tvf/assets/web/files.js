// Sound files in and out. Nothing here touches the page.
const LARGEST_FILE_MB = 300, LONGEST_MINUTES = 30, TAPE_MINUTES = 5;

// An error whose message is meant for the reader.
class Refusal extends Error {}

// A file's sound at the model's rate.
async function decoded(file, rate) {
  if (file.size > LARGEST_FILE_MB * 1e6) throw new Refusal(`${file.name} is over ${LARGEST_FILE_MB} MB. The command “tvf denoise” takes any size.`);
  const content = await file.arrayBuffer().catch(() => {
    throw new Refusal(`${file.name} cannot be read. If it was moved, changed or deleted, choose it again.`);
  });
  if (!content.byteLength) throw new Refusal(`${file.name} is empty.`);
  let sound;
  try {
    sound = await new OfflineAudioContext(1, 1, rate).decodeAudioData(content);
  } catch {
    // A browser gives the same error for a missing sound track as for one that it cannot decode.
    if (file.type.startsWith("video/")) throw new Refusal(`No sound track was found in the video ${file.name}. If it has sound in other players, use the command “tvf denoise”.`);
    throw new Refusal(`This browser cannot decode ${file.name}. Try a WAV, FLAC or MP3 file.`);
  }
  if (sound.duration > 60 * LONGEST_MINUTES) throw new Refusal(`${file.name} is over ${LONGEST_MINUTES} minutes long. The command “tvf denoise” takes any length.`);
  return sound;
}

// Interleaved samples as a WAV file of 32-bit floats, which cannot clip.
function wavOf(samples, channels, rate) {
  const text = letters => new TextEncoder().encode(letters);
  const long = (...values) => Uint32Array.from(values), short = (...values) => Uint16Array.from(values);
  const FLOAT = 3, format = [short(FLOAT, channels), long(rate, 4 * channels * rate), short(4 * channels, 32, 0)];
  const chunks = new Blob([
    text("WAVEfmt "), long(18), ...format,
    text("fact"), long(4, samples.length / channels),
    text("data"), long(samples.byteLength), samples,
  ]);
  return new Blob([text("RIFF"), long(chunks.size), chunks], { type: "audio/wav" });
}

// The last minutes of a mono sound, held in memory so that they can be played again or downloaded.
class Tape {
  constructor(rate) {
    Object.assign(this, { rate, ring: new Float32Array(60 * TAPE_MINUTES * rate), length: 0 });
  }

  add(blocks) {
    for (const block of blocks) for (const sample of block) this.ring[this.length++ % this.ring.length] = sample;
  }

  file(name) {
    const count = Math.min(this.length, this.ring.length), first = this.length - count;
    const samples = new Float32Array(count).map((_, t) => this.ring[(first + t) % this.ring.length]);
    return new File(count ? [wavOf(samples, 1, this.rate)] : [], name);
  }
}

// Denoise the channels with one filter, pausing now and then so that the page stays alive.
async function cleaned(sound, model, alpha, showProgress) {
  const { length, numberOfChannels: channels } = sound, samples = new Float32Array(length * channels);
  const denoiser = new Denoiser(model, channels);
  const inputs = Array.from({ length: channels }, (_, channel) => sound.getChannelData(channel));
  for (let start = 0; start < length; start += model.frame) {
    const outputs = denoiser.process(inputs.map(input => input.subarray(start, start + model.frame)), alpha);
    outputs.forEach((output, channel) => {
      for (let t = 0; t < output.length; t++) samples[(start + t) * channels + channel] = output[t];
    });
    if (start % (512 * model.frame) === 0) {
      showProgress(start / length);
      await new Promise(resolve => setTimeout(resolve));
    }
  }
  return wavOf(samples, channels, sound.sampleRate);
}
