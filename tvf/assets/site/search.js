// Lists the pages that hold every word of the query, those with the most mentions first.
document.getElementById("search").oninput = event => {
  const words = event.target.value.toLowerCase().split(/\s+/).filter(Boolean);
  const element = (tag, properties) => Object.assign(document.createElement(tag), properties);
  const hits = PAGES.map(page => ({ ...page, lower: page.text.toLowerCase() }))
    .filter(page => words.length && words.every(word => page.lower.includes(word)))
    .map(page => ({ ...page, rank: page.lower.split(words[0]).length + 50 * page.title.toLowerCase().includes(words[0]) }))
    .sort((a, b) => b.rank - a.rank);
  document.getElementById("menu").hidden = words.length > 0;
  document.getElementById("found").replaceChildren(
    words.length && !hits.length ? "Nothing found." : "",
    ...hits.flatMap(page => {
      const at = page.lower.indexOf(words[0]);
      return [
        element("a", { href: document.body.dataset.root + page.url, textContent: page.title }),
        element("small", { textContent: `…${page.text.slice(Math.max(at - 40, 0), at + 60)}…` }),
      ];
    }),
  );
};
