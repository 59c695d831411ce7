// The audio thread. It gathers the browser's short blocks into frames, unless the model is live.
const QUANTUM = 128, FADE_S = 0.02, CURVES_A_SECOND = 30;

registerProcessor("tvf", class extends AudioWorkletProcessor {
  constructor({ processorOptions: { models, axis, settings } }) {
    super();
    Object.assign(this, { models, axis, denoisers: models.map(model => new Denoiser(model, sampleRate)), shown: 0 });
    this.wetness = settings.bypass ? 0 : 1;
    this.apply(settings);
    this.port.onmessage = ({ data }) => this.apply(data);
  }

  apply(settings) {
    if (settings.model !== this.settings?.model || settings.take !== this.settings.take) this.dry = []; // so it restarts
    if (settings.take !== this.settings?.take) this.heard = []; // the blocks that the page has yet to be sent
    this.settings = settings;
  }

  restart(channels) {
    this.denoiser = this.denoisers[this.settings.model];
    this.denoiser.restart(channels);
    const { frame } = this.denoiser;
    this.step = Math.min(frame & -frame, QUANTUM); // the most samples that divide both a frame and a block
    const size = this.models[this.settings.model].live ? this.step : frame;
    [this.dry, this.wet] = [0, 1].map(() => Array.from({ length: channels }, () => new Float32Array(size)));
    this.place = 0;
  }

  process([inputs], [outputs]) {
    if (!inputs.length) return true; // nothing is connected yet, and the model should not take that for silence
    if (inputs.length !== this.dry.length) this.restart(inputs.length);
    if (!this.denoiser.frame) return true; // the page is about to change the rate for this model
    if (this.settings.record) this.heard.push(inputs[0].slice());
    for (let start = 0; start < QUANTUM; start += this.step) {
      this.dry.forEach((dry, c) => dry.set(inputs[c].subarray(start, start + this.step), this.place));
      this.place = (this.place + this.step) % this.dry[0].length;
      if (this.place === 0) this.denoiser.process(this.dry, this.settings.alpha).forEach((wet, c) => this.wet[c].set(wet));
      this.mix(outputs, start);
    }
    if (currentTime - this.shown >= 1 / CURVES_A_SECOND) {
      this.shown = currentTime;
      this.port.postMessage({ take: this.settings.take, curve: this.denoiser.curve(this.axis), heard: this.heard.splice(0) });
    }
    return true;
  }

  // From `place` on, `dry` still holds the frame that `wet` was made from. So the bypass is in step.
  mix(outputs, start) {
    const wanted = this.settings.bypass ? 0 : 1, fade = 1 / (FADE_S * sampleRate);
    for (let t = start, at = this.place; t < start + this.step; t++, at++) {
      this.wetness += Math.min(Math.max(wanted - this.wetness, -fade), fade);
      for (let side = 0; side < outputs.length; side++) {
        const c = side % this.dry.length, dry = this.dry[c][at];
        outputs[side][t] = this.wetness * this.wet[c][at] + (1 - this.wetness) * (Number.isFinite(dry) ? dry : 0);
      }
    }
  }
});
