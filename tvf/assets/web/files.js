// Sound files in and out. Nothing here touches the page.
const LARGEST_FILE_MB = 300, LONGEST_MINUTES = 30, TAPE_MINUTES = 5;

// An error whose message is meant for the reader.
class Refusal extends Error {}

// The rate in the header of a WAV or FLAC file. A browser does not tell a file's own rate.
function statedRate(content) {
  const view = new DataView(content), name = at => new TextDecoder().decode(content.slice(at, at + 4));
  if (name(0) === "fLaC" && view.byteLength >= 22) return view.getUint32(18) >>> 12;
  for (let at = 12; name(8) === "WAVE" && at + 16 <= view.byteLength; ) {
    if (name(at) === "fmt ") return view.getUint32(at + 12, true);
    const size = view.getUint32(at + 4, true);
    at += 8 + size + size % 2;
  }
}

// A file's sound, at the rate that `choose` gives when it is told the file's own, if that is known.
async function decoded(file, choose) {
  if (file.size > LARGEST_FILE_MB * 1e6) throw new Refusal(`${file.name} is over ${LARGEST_FILE_MB} MB. The command “tvf denoise” takes any size.`);
  const content = await file.arrayBuffer().catch(() => {
    throw new Refusal(`${file.name} cannot be read. If it was moved, changed or deleted, choose it again.`);
  });
  if (!content.byteLength) throw new Refusal(`${file.name} is empty.`);
  const rate = choose(statedRate(content));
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
  const denoiser = new Denoiser(model, sound.sampleRate, channels), { frame } = denoiser;
  const inputs = Array.from({ length: channels }, (_, channel) => sound.getChannelData(channel));
  for (let start = 0; start < length; start += frame) {
    const outputs = denoiser.process(inputs.map(input => input.subarray(start, start + frame)), alpha);
    outputs.forEach((output, channel) => {
      for (let t = 0; t < output.length; t++) samples[(start + t) * channels + channel] = output[t];
    });
    if (start % (512 * frame) === 0) {
      showProgress(start / length);
      await new Promise(resolve => setTimeout(resolve));
    }
  }
  return wavOf(samples, channels, sound.sampleRate);
}
