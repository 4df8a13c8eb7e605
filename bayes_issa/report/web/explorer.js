// The map to explore. Names are only ever set as text, since they are the user's own.
(() => {
  const root = document.getElementById("explorer");
  const data = JSON.parse(document.getElementById("explorer-data").textContent);
  const [who, show, ground, withTracks] = root.querySelectorAll("select, input");
  const layers = data.layers || [];
  const views = [...data.views, ...data.animals.map((own, k) => ({ ...own, animals: [k] }))];
  const element = (tag, text = "", style = {}) => {
    const made = document.createElement(tag);
    made.textContent = text;
    Object.assign(made.style, style);
    return made;
  };
  const fill = (select, names) => {
    select.replaceChildren(...names.map((name) => new Option(name)));
    select.parentElement.hidden = names.length < 2;
  };

  root.hidden = false;
  root.parentElement.classList.add("live");
  const map = L.map(root.querySelector(".ground"), {
    crs: L.CRS.Simple, minZoom: -30, zoomSnap: 0, preferCanvas: true,
    attributionControl: false, scrollWheelZoom: false,
  });
  // The wheel scrolls the page until the reader has turned to the map.
  map.on("focus", () => map.scrollWheelZoom.enable()).on("mouseout", () => map.scrollWheelZoom.disable());
  map.on("mousedown", () => map.scrollWheelZoom.enable());
  map.createPane("pictures").style.zIndex = 300;
  const drawn = L.layerGroup().addTo(map);

  const tracks = data.animals.map((own) => L.polyline(own.track.map((run) => {
    const points = [];
    for (let k = 0, y = 0, x = 0; k < run.length; k += 2) {
      points.push([(y += run[k]) * data.unit, (x += run[k + 1]) * data.unit]);
    }
    return points;
  }), { interactive: false }));

  function key(picture, name) {
    const line = element("div", name ? `${name}:` : "");
    for (const [label, background] of picture.classes || []) {
      line.appendChild(element("span", label)).prepend(element("i", "", { background }));
    }
    if (picture.ramp) {
      const ramp = line.appendChild(element("div"));
      ramp.className = "ramp";
      ramp.style.backgroundImage = `linear-gradient(to right, ${picture.ramp})`;
      ramp.append(...picture.ticks.map((tick) => element("span", tick)));
      line.append(element("span", picture.label));
    }
    return line;
  }

  // An animal without a range of its own is shown on the first map.
  const showsOf = (view) => (Object.keys(view.shows).length || view.together ? view : views[0]).shows;

  function draw() {
    const view = views[who.selectedIndex], layer = layers[ground.selectedIndex];
    const chosen = view.animals || data.animals.map((_, k) => k), keys = [];
    const add = (picture, opacity, name) => L.imageOverlay(`data:image/png;base64,${picture.image}`,
      picture.box, { opacity, pane: "pictures", alt: name }).addTo(drawn);
    const picture = showsOf(view)[show.value], coloured = Boolean(picture && picture.ramp);
    drawn.clearLayers();
    if (layer) add(layer, show.value === "Layer only" ? 1 : 0.45, layer.name);
    if (picture) {
      add(picture, coloured ? 0.95 : 1, show.value);
      keys.push(key(picture, showsOf(view) === view.shows ? "" : views[0].name));
    }
    const width = (k) => data.animals[k].box[1][1] - data.animals[k].box[0][1];
    for (const k of [...chosen].sort((a, b) => width(b) - width(a))) {  // small ranges on top
      const own = data.animals[k], range = own.shows.Isopleths;
      if (view.together && range && show.value === "Isopleths") {
        add(range, chosen.length > 12 ? 0.5 : 0.9, own.name);
        if (!keys.length) keys.push(key(range));
      }
      if (view.together && chosen.length <= 12) {
        L.tooltip({ direction: "center", permanent: true }).setContent(element("span", own.name))
          .setLatLng(L.latLngBounds(own.box).getCenter()).addTo(drawn);
      }
      if (withTracks.checked) {
        const color = coloured ? "#d7301f" : picture ? "#222" : own.colour;
        tracks[k].setStyle({ color, weight: 0.8, opacity: chosen.length > 12 ? 0.4 : 0.7 }).addTo(drawn);
      }
    }
    if (layer) keys.push(key(layer, layer.name));
    root.querySelector(".key").replaceChildren(...keys);
  }

  function choose() {
    const view = views[who.selectedIndex], before = show.value;
    const ranged = view.together && data.animals.some((own) => own.shows.Isopleths);
    const names = [...(ranged ? ["Isopleths"] : Object.keys(showsOf(view))), "Layer only"];
    fill(show, names);
    if (names.includes(before)) show.value = before;
    withTracks.checked ||= names.length < 2 || showsOf(view) !== view.shows;
    map.fitBounds(view.box, { padding: [12, 12], animate: false });
    draw();
  }

  fill(who, views.map((view) => view.name));
  fill(ground, [...layers.map((layer) => layer.name), "None"]);
  withTracks.parentElement.hidden = !tracks.length;
  who.selectedIndex = data.start;
  choose();
  const whole = L.latLngBounds(views.flatMap((view) => view.box));
  map.setMinZoom(map.getBoundsZoom(whole) - 1).setMaxZoom(Math.log2(4 / data.unit));
  L.control.scale({ imperial: false }).addTo(map);
  who.onchange = choose;
  show.onchange = ground.onchange = withTracks.onchange = draw;

  if (data.place) {
    const { corner, metres, digits, crs } = data.place;
    const pointer = root.appendChild(element("p", `Point at the map for coordinates in ${crs}.`));
    pointer.className = "aside";
    map.on("mousemove click", ({ latlng }) => {
      const place = [latlng.lng, latlng.lat].map((v, k) => (corner[k] + v / metres[k]).toFixed(digits));
      pointer.textContent = `${place.join(", ")} in ${crs}`;
    });
  }
})();
