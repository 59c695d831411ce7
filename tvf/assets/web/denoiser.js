// One stream, of linked channels, through the exported C. The page and the audio thread both use this class.
class Denoiser {
  // `model` has the WebAssembly `code`, the `values` that it loads, and the samples in a `frame`.
  constructor({ code, values, frame }, channels = 1) {
    this.c = new WebAssembly.Instance(new WebAssembly.Module(code)).exports;
    const PAGE = 65536, memory = this.c.memory, end = PAGE * memory.grow(Math.ceil(values.length / PAGE));
    new Uint8Array(memory.buffer).set(values, end);
    this.restart = () => this.c.load(end, channels);
    this.restart();
    const frames = new Float32Array(memory.buffer, this.c.buffer(), channels * frame);
    this.frames = Array.from({ length: channels }, (_, c) => frames.subarray(c * frame, (c + 1) * frame));
  }

  // Denoise up to a frame of each channel. The results are valid until the next call.
  process(pieces, alpha) {
    const count = pieces[0].length;
    pieces.forEach((piece, c) => this.frames[c].set(piece));
    this.c.process(count, alpha);
    return this.frames.map(frame => frame.subarray(0, count));
  }

  curve(axis) {
    return axis.map(hz => this.c.gain_db(hz));
  }
}
