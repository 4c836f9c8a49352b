// Filters the incidents' cards and copies their commands. The page is whole without it.
const form = document.getElementById("filters");
const cards = [...document.querySelectorAll("article.card")];
const hosts = [...document.querySelectorAll("#hosts option")].map(option => option.value);

// A whole name finds that host alone, and a part of one finds all that have it.
function matchingHosts(text) {
  const part = text.trim().toLowerCase();
  const matches = hosts.includes(text) ? host => host === text : host => host.toLowerCase().includes(part);
  return new Set(hosts.flatMap((host, place) => (matches(host) ? [String(place)] : [])));
}

// A time may be cut short: "2024-03-05" stands for all of that day.
function compare(time, typed) {
  if (isFinite(time) && isFinite(typed)) return time - typed;
  const wanted = typed.replace(/(?<=\d)T(?=\d)/, " ");
  const start = time.slice(0, wanted.length);
  return start === wanted ? 0 : start < wanted ? -1 : 1;
}

function filter() {
  const value = name => form.elements[name]?.value ?? "";
  const host = value("host");
  const severities = value("severity");
  const from = value("from").trim();
  const to = value("to").trim();
  const wanted = matchingHosts(host);
  for (const card of cards) {
    const data = card.dataset;
    card.hidden = !(
      (!host || data.hosts === undefined || data.hosts.split(" ").some(place => wanted.has(place)))
      && (!severities || severities.includes(data.severity))
      && (!from || compare(data.end, from) >= 0)
      && (!to || compare(data.start, to) <= 0)
    );
  }
  const active = Boolean(host || severities || from || to);
  document.body.classList.toggle("filtered", active);
  for (const group of document.querySelectorAll(".incidents, .infos")) {
    group.hidden = active && !group.querySelector("article.card:not([hidden])");
    if (group.matches(".infos")) group.open = active;
  }
  const shown = cards.filter(card => !card.hidden).length;
  form.elements.count.value = active ? `${shown} of ${cards.length} incidents match` : "";
}

function copy(event) {
  if (!event.target.matches(".command button")) return;
  const command = event.target.parentElement.querySelector("code");
  getSelection().selectAllChildren(command);
  navigator.clipboard?.writeText(command.textContent).then(() => {
    event.target.textContent = "Copied";
    setTimeout(() => (event.target.textContent = "Copy"), 1500);
  }, () => {});
}

document.body.classList.add("scripted");
document.addEventListener("click", copy);
form.addEventListener("input", filter);
form.addEventListener("submit", event => event.preventDefault());
addEventListener("pageshow", filter); // A browser may restore what was typed.
