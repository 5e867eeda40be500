// One field's picture.

const TOP = 254, MISSING = 255, GREY = [227, 230, 234], SOFT = "#5b6675";

function palette(field) {
  const stops = field.colours.map((text) => [1, 3, 5].map((at) => parseInt(text.slice(at, at + 2), 16)));
  const colours = Array.from({ length: TOP + 1 }, (_, code) => {
    const place = (code / TOP) * (stops.length - 1), below = Math.min(Math.floor(place), stops.length - 2);
    if (!field.marks.length) return stops[Math.round(place)];
    return stops[below].map((part, i) => Math.round(part + (place - below) * (stops[below + 1][i] - part)));
  });
  return Uint8Array.from([...colours, GREY].flat());
}

class Panel {
  constructor(figure, field, codes, mesh, box) {
    Object.assign(this, { field, codes, mesh, box, palette: palette(field) });
    this.canvas = figure.querySelector("canvas");
    this.readout = figure.querySelector("[data-remark]");
    this.count = (field.onCells ? mesh.corners : mesh.places)[0].length;
    this.canvas.addEventListener("pointermove", (event) => this.read(event));
    this.canvas.addEventListener("pointerleave", () => (this.readout.textContent = this.readout.dataset.remark));
  }

  // Beside a vertex with no value, the others speak for the part of the triangle that is nearer to them.
  code(pixel) {
    const { triangle, second, third } = this.raster, t = triangle[pixel], { frame } = this;
    if (this.field.onCells) return frame[t];
    let sum = 0, known = 0;
    for (let k = 0; k < 3; k++) {
      const code = frame[this.mesh.corners[k][t]];
      const weight = k === 0 ? 1 - second[pixel] - third[pixel] : k === 1 ? second[pixel] : third[pixel];
      if (code !== MISSING) (sum += weight * code), (known += weight);
    }
    return known < 0.5 ? MISSING : Math.round(sum / known);
  }

  draw(view, raster, level) {
    const { width, height, triangle, light } = raster, start = this.codes.length > this.count ? level * this.count : 0;
    Object.assign(this, { raster, frame: this.codes.subarray(start, start + this.count) });
    Object.assign(this.canvas, { width, height, className: view.axes ? "" : "turns" });
    const context = this.canvas.getContext("2d"), { palette } = this, image = context.createImageData(width, height), bytes = image.data;
    const onRim = this.isOnRim(view);
    for (let pixel = 0; pixel < triangle.length; pixel++) {
      if (triangle[pixel] < 0) continue;
      const colour = 3 * (onRim ? MISSING : this.code(pixel));
      for (let k = 0; k < 3; k++) bytes[4 * pixel + k] = palette[colour + k] * light[pixel];
      bytes[4 * pixel + 3] = 255;
    }
    context.putImageData(image, 0, 0);
    Object.assign(context, { font: "21px system-ui, sans-serif", fillStyle: SOFT, strokeStyle: "#9aa3af" });
    if (view.axes) this.outline(context, view, onRim), this.axes(context, view);
    else this.cage(context);
  }

  // Whether the field lives on the boundary alone, where it would be too thin to see.
  isOnRim(view) {
    if (!view.axes || this.field.onCells) return false;
    const rim = new Uint8Array(this.count);
    for (const [a, b] of view.rim) rim[a] = rim[b] = 1;
    let covered = 0;
    for (let t = view.triangles[0]; t < view.triangles[1]; t++) {
      let known = 0;
      for (const corners of this.mesh.corners) {
        if (this.frame[corners[t]] === MISSING) continue;
        if (!rim[corners[t]]) return false;
        known++;
      }
      covered += known === 3;
    }
    // In a strip one cell thick, all vertices are on the rim.
    return covered < 0.1 * (view.triangles[1] - view.triangles[0]);
  }

  outline(context, view, onRim) {
    const { x, y } = this.raster;
    context.beginPath();
    for (const [a, b] of view.rim) context.moveTo(x[a], y[a]), context.lineTo(x[b], y[b]);
    context.stroke();
    Object.assign(context, { lineWidth: 12, lineCap: "round" });
    const colour = (vertex) => `rgb(${this.palette.subarray(3 * this.frame[vertex], 3 * this.frame[vertex] + 3)})`;
    for (const edge of onRim ? view.rim : []) {
      // An edge with a value at one end only shrinks to a dot there.
      const [a, b = a] = edge.filter((vertex) => this.frame[vertex] !== MISSING);
      if (a === undefined) continue;
      const blend = context.createLinearGradient(x[a], y[a], x[b], y[b]);
      blend.addColorStop(0, colour(a)), blend.addColorStop(1, colour(b));
      context.strokeStyle = a === b ? colour(a) : blend;
      context.beginPath(), context.moveTo(x[a], y[a]), context.lineTo(x[b] + 0.01, y[b]), context.stroke();
    }
  }

  axes(context, view) {
    const [left, bottom] = this.raster.project(0, 0, 0), [right, top] = this.raster.project(...this.box.shown);
    const [across, up] = view.axes.map((axis) => [...this.box.labels[axis], this.box.names[axis]]);
    const write = (text, x, y, textAlign, textBaseline, room) =>
      Object.assign(context, { textAlign, textBaseline }).fillText(text, x, y, room);
    const narrow = right - left < 200, room = narrow ? 180 : (right - left) / 2 - 16;
    write(across[0], left, bottom + 12, narrow ? "right" : "left", "top", room);
    write(across[1], right, bottom + 12, narrow ? "left" : "right", "top", room);
    write(across[2], (left + right) / 2, bottom + 12, "center", "top", room);
    write(up[0], left - 12, bottom, "right", "bottom", left - 12);
    write(up[1], left - 12, top, "right", "top", left - 12);
    if (bottom - top > 70) write(up[2], left - 12, (top + bottom) / 2, "right", "middle", left - 12);
  }

  // The bounding box behind the body, and each axis named at its far end.
  cage(context) {
    const { project, width, height } = this.raster;
    const corner = (bits) => project(...this.box.shown.map((size, axis) => size * ((bits >> axis) & 1)));
    Object.assign(context, { globalCompositeOperation: "destination-over", textAlign: "center", textBaseline: "middle" });
    context.beginPath();
    for (let axis = 0; axis < 3; axis++) {
      const middles = [];
      for (let bits = 0; bits < 8; bits++) {
        if (bits & (1 << axis)) continue;
        const from = corner(bits), to = corner(bits | (1 << axis));
        context.moveTo(from[0], from[1]), context.lineTo(to[0], to[1]);
        const length = Math.hypot(to[0] - from[0], to[1] - from[1]) || 1;
        let normal = [(from[1] - to[1]) / length, (to[0] - from[0]) / length];
        if (normal[1] - 0.01 * normal[0] < 0) normal = normal.map((part) => -part);
        const out = (from[0] - width / 2) * normal[0] + (from[1] - height / 2) * normal[1];
        middles.push({ out, at: [0, 1].map((k) => 0.15 * from[k] + 0.85 * to[k] + 20 * normal[k]) });
      }
      context.fillText("xyz"[axis], ...middles.sort((p, q) => q.out - p.out)[0].at);
    }
    context.stroke();
  }

  read(event) {
    const { width, triangle, second, third } = this.raster, zoom = width / this.canvas.clientWidth;
    const pixel = Math.floor(event.offsetY * zoom) * width + Math.floor(event.offsetX * zoom), t = triangle[pixel];
    const code = t >= 0 ? this.code(pixel) : MISSING;
    this.readout.textContent = this.readout.dataset.remark;
    if (code === MISSING || !this.field.marks.length) return;
    const weights = [1 - second[pixel] - third[pixel], second[pixel], third[pixel]];
    const place = this.box.low.map((low, axis) => {
      const shown = weights.reduce((sum, weight, k) => sum + weight * this.mesh.places[axis][this.mesh.corners[k][t]], 0);
      return rounded(low, this.box.high[axis], shown / this.box.shown[axis]);
    });
    this.readout.textContent = `≈ ${rounded(this.field.low, this.field.high, code / TOP)} at (${place.join(", ")})`;
  }
}

// The value that share of the way from low to high, with no more digits than a picture holds.
function rounded(low, high, share) {
  const unit = 10 ** Math.floor(Math.log10((high - low) / 100));
  const value = Number((Math.round((low + share * (high - low)) / unit) * unit).toPrecision(15));
  return value && (Math.abs(value) < 1e-3 || Math.abs(value) >= 1e6) ? value.toExponential() : String(value);
}
