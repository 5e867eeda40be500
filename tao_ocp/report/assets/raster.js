"use strict";
// Which triangle each pixel shows, and where in it. One raster serves all fields and times of a view.

// From a place in the scene to pixels across and down, and a depth that grows towards the eye.
function camera(shown, view, turn, width) {
  let rows, size, height, centre;
  if (view.axes) {
    const [across, up] = view.axes.map((axis) => shown[axis]);
    const [left, right, top, bottom] = [84, 28, 10, 44];
    size = Math.min((width - left - right) / across, (0.82 * width) / up);
    height = Math.round(size * up + top + bottom);
    centre = [(width + left - right) / 2, top + (size * up) / 2];
    rows = [...view.axes, -1].map((axis) => [0, 1, 2].map((other) => +(other === axis)));
  } else {
    const [c, s, cp, sp] = [Math.cos(turn.yaw), Math.sin(turn.yaw), Math.cos(turn.pitch), Math.sin(turn.pitch)];
    rows = [[c, s, 0], [-s * sp, c * sp, cp], [s * cp, -c * cp, sp]];
    height = Math.round(0.86 * width);
    const span = (row) => row.reduce((sum, entry, axis) => sum + Math.abs(entry) * shown[axis], 0);
    size = Math.min((width - 70) / span(rows[0]), (height - 60) / span(rows[1]));
    centre = [width / 2, height / 2];
  }
  const project = (x, y, z) => {
    const along = (row) => size * (row[0] * (x - shown[0] / 2) + row[1] * (y - shown[1] / 2) + row[2] * (z - shown[2] / 2));
    return [centre[0] + along(rows[0]), centre[1] - along(rows[1]), along(rows[2])];
  };
  return { width, height, project };
}

function rasterise(mesh, view, { width, height, project }) {
  const count = mesh.places[0].length, pixels = width * height;
  const [x, y, z] = [0, 1, 2].map(() => new Float64Array(count));
  for (let i = 0; i < count; i++) [x[i], y[i], z[i]] = project(mesh.places[0][i], mesh.places[1][i], mesh.places[2][i]);
  const triangle = new Int32Array(pixels).fill(-1), depth = new Float32Array(pixels).fill(-Infinity);
  const [second, third, light] = [0, 1, 2].map(() => new Float32Array(pixels));
  for (let t = view.triangles[0]; t < view.triangles[1]; t++) {
    const a = mesh.corners[0][t], b = mesh.corners[1][t], c = mesh.corners[2][t];
    const bx = x[b] - x[a], by = y[b] - y[a], bz = z[b] - z[a], cx = x[c] - x[a], cy = y[c] - y[a], cz = z[c] - z[a];
    const area = bx * cy - by * cx;
    if (!area) continue;
    const nx = (by * cz - bz * cy) / area, ny = (bz * cx - bx * cz) / area;
    // Enough shading to show the shape, and too little to mislead about a colour.
    const lit = view.axes ? 1 : 0.76 + 0.24 * Math.abs(-0.3 * nx - 0.6 * ny + 0.74) / Math.hypot(nx, ny, 1);
    const left = Math.max(0, Math.ceil(Math.min(x[a], x[b], x[c]) - 0.5));
    const right = Math.min(width - 1, Math.max(x[a], x[b], x[c]) - 0.5);
    const bottom = Math.min(height - 1, Math.max(y[a], y[b], y[c]) - 0.5);
    for (let row = Math.max(0, Math.ceil(Math.min(y[a], y[b], y[c]) - 0.5)); row <= bottom; row++) {
      for (let column = left; column <= right; column++) {
        const dx = column + 0.5 - x[a], dy = row + 0.5 - y[a], pixel = row * width + column;
        const v = (dx * cy - dy * cx) / area, w = (bx * dy - by * dx) / area, near = z[a] + v * bz + w * cz;
        if (v < -1e-9 || w < -1e-9 || v + w > 1 + 1e-9 || near <= depth[pixel]) continue;
        triangle[pixel] = t, depth[pixel] = near, second[pixel] = v, third[pixel] = w, light[pixel] = lit;
      }
    }
  }
  if (view.axes) view.rim ??= rim(mesh, view);
  return { width, height, project, x, y, triangle, second, third, light };
}

// The edges that only one triangle has.
function rim(mesh, view) {
  const count = mesh.places[0].length, [first, last] = view.triangles, keys = new Float64Array(3 * (last - first));
  for (let t = first, next = 0; t < last; t++) {
    for (let k = 0; k < 3; k++) {
      const a = mesh.corners[k][t], b = mesh.corners[(k + 1) % 3][t];
      keys[next++] = Math.min(a, b) * count + Math.max(a, b);
    }
  }
  const once = keys.sort().filter((key, i) => key !== keys[i - 1] && key !== keys[i + 1]);
  return Array.from(once, (key) => [Math.floor(key / count), key % count]);
}
