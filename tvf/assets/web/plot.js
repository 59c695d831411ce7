// The picture: the equaliser's curve over the spectra of the input and the output.
const AXIS = Array.from({ length: 160 }, (_, i) => 30 * (20000 / 30) ** (i / 159));
const GAIN_DB = { top: 20, bottom: -40 }, SPECTRUM_DB = { top: 0, bottom: -120 };

// An analyser's level in dB at each point of the axis: between bins in the bass, their mean power in the treble.
function spectrumOf(analyser) {
  const bins = new Float32Array(analyser.frequencyBinCount), binHz = analyser.context.sampleRate / analyser.fftSize;
  analyser.getFloatFrequencyData(bins);
  const power = bins.map(db => 10 ** (db / 10)), reach = Math.sqrt(AXIS[1] / AXIS[0]);
  return AXIS.map(hz => {
    const at = hz / binHz, below = Math.floor(at), inside = power.subarray(Math.ceil(at / reach), Math.ceil(at * reach));
    if (at >= power.length - 1) return -Infinity; // above half of the sample rate
    if (inside.length < 2) return 10 * Math.log10(power[below] + (at - below) * (power[below + 1] - power[below]));
    return 10 * Math.log10(inside.reduce((sum, value) => sum + value) / inside.length);
  });
}

function drawPlot(canvas, { curve, before, after, bypass }) {
  const { clientWidth: width, clientHeight: height } = canvas, pen = canvas.getContext("2d");
  const pixels = { width: Math.round(width * devicePixelRatio), height: Math.round(height * devicePixelRatio) };
  if (canvas.width !== pixels.width || canvas.height !== pixels.height) Object.assign(canvas, pixels);
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.setLineDash([]);
  pen.clearRect(0, 0, width, height);
  const style = getComputedStyle(canvas), colour = name => style.getPropertyValue(`--${name}`);
  const left = 52, right = width - 36, top = 10, bottom = height - 24;
  const x = hz => left + (right - left) * Math.log(hz / AXIS[0]) / Math.log(AXIS.at(-1) / AXIS[0]);
  const y = (db, range) => top + (bottom - top) * Math.min(Math.max((range.top - db) / (range.top - range.bottom), 0), 1);
  const trace = (levels, range) => levels.map((db, i) => [x(AXIS[i]), y(db, range)]);
  const path = points => { pen.beginPath(); points.forEach(point => pen.lineTo(...point)); };
  const line = (name, lineWidth, points) => { path(points); Object.assign(pen, { strokeStyle: colour(name), lineWidth }).stroke(); };

  for (const [name, levels] of Object.entries({ before, after })) {
    if (!levels) continue;
    path([[left, bottom], ...trace(levels, SPECTRUM_DB), [right, bottom]]);
    Object.assign(pen, { fillStyle: colour(name) }).fill();
  }
  Object.assign(pen, { font: `12px ${style.fontFamily}`, textBaseline: "middle" });
  const label = (name, textAlign, text, ...place) => Object.assign(pen, { fillStyle: colour(name), textAlign }).fillText(text.replace("-", "−"), ...place);
  for (let db = SPECTRUM_DB.bottom; db <= SPECTRUM_DB.top; db += 20) label("faint", "left", `${db}`, right + 4, y(db, SPECTRUM_DB));
  for (let db = GAIN_DB.bottom; db <= GAIN_DB.top; db += 10) {
    line(db ? "grid" : "faint", 1, [[left, y(db, GAIN_DB)], [right, y(db, GAIN_DB)]]);
    label("curve", "right", `${db} dB`, left - 6, y(db, GAIN_DB));
  }
  for (const hz of width < 500 ? [100, 1000, 10000] : [50, 100, 200, 500, 1000, 2000, 5000, 10000]) {
    line("grid", 1, [[x(hz), top], [x(hz), bottom]]);
    label("faint", "center", hz < 1000 ? `${hz} Hz` : `${hz / 1000} kHz`, x(hz), bottom + 14);
  }
  pen.setLineDash(bypass ? [3, 6] : []);
  line("curve", 3, trace(curve ?? AXIS.map(() => 0), GAIN_DB));
}
