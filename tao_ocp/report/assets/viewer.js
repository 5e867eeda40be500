
// Unpacking the data, and the controls above the pictures.

async function unpacked(text, Type) {
  const letters = atob(text), bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  const stream = new Response(bytes).body.pipeThrough(new DecompressionStream("deflate"));
  const values = new Type(await new Response(stream).arrayBuffer());
  for (let i = 1; i < values.length; i++) values[i] += values[i - 1];
  return values;
}

const thirds = (values) => [0, 1, 2].map((k) => values.subarray((k * values.length) / 3, ((k + 1) * values.length) / 3));

async function start() {
  const element = (id) => document.getElementById(id), data = JSON.parse(element("data").textContent);
  const mesh = {
    places: thirds(Float32Array.from(await unpacked(data.places, Uint16Array), (value) => value / 65535)),
    corners: thirds(await unpacked(data.triangles, Uint32Array)),
  };
  const figures = element("panels").children, slider = element("slider"), buttons = [...document.querySelectorAll("#views button")];
  const panels = await Promise.all(
    data.fields.map(async (field, i) => new Panel(figures[i], field, await unpacked(field.codes, Uint8Array), mesh, data.box)),
  );
  const turn = { yaw: 0.6, pitch: 0.45 };
  let view, raster;

  function draw() {
    const level = slider ? slider.valueAsNumber : 0;
    if (slider) element("time").textContent = `t = ${data.times[level]}`;
    for (const panel of panels) panel.draw(view, raster, level);
  }

  function show(chosen) {
    view = chosen;
    const wide = view.axes && data.box.shown[view.axes[0]] > 1.9 * data.box.shown[view.axes[1]];
    const inPairs = wide || panels.length <= 2;
    element("panels").style.setProperty("--panel", inPairs ? "420px" : "300px");
    buttons.forEach((button, i) => button.setAttribute("aria-pressed", data.views[i] === view));
    raster = rasterise(mesh, view, camera(data.box.shown, view, turn, inPairs ? 960 : 640));
    draw();
  }

  buttons.forEach((button, i) => button.addEventListener("click", () => show(data.views[i])));
  slider?.addEventListener("input", draw);
  let playing = null;
  element("play")?.addEventListener("click", ({ target }) => {
    const advance = () => {
      slider.value = (slider.valueAsNumber + 1) % data.times.length;
      draw();
    };
    playing = playing ? clearInterval(playing) : setInterval(advance, Math.min(400, Math.max(60, 5000 / data.times.length)));
    target.textContent = playing ? "Pause" : "Play";
  });
  element("panels").addEventListener("pointermove", (event) => {
    if (view.axes || !(event.buttons & 1) || event.target.tagName !== "CANVAS") return;
    turn.yaw -= event.movementX / 120;
    turn.pitch = Math.max(-1.57, Math.min(1.57, turn.pitch + event.movementY / 120));
    show(view);
  });
  show(data.views[data.opening]);
  if (element("portrait")) {
    // The state at the last level, in the last view, which in 3D is the surface.
    const [{ field, codes }] = panels, whole = data.views.at(-1);
    const picture = rasterise(mesh, whole, camera(data.box.shown, whole, turn, 640));
    new Panel(element("portrait"), field, codes, mesh, data.box).draw(whole, picture, data.times.length - 1);
  }
  element("panels").dataset.drawn = "true";
}

start();
