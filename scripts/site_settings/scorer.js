// Ranks the results of a search: the chapters and the results, then the manual, and the developers' pages last.
// Within a rank, a page whose file is named for the query leads, and the other weights are Sphinx's own.
const RANKS = [
  [/^(nbs\/(index|method|assignment)|paper\/|report$|api$)/, 20],
  [/^(api\/|docs\/development$|CHANGELOG$)/, -100],
];

var Scorer = {
  score([page, , , , score]) {
    const query = new URLSearchParams(location.search).get("q").trim().toLowerCase();
    const rank = RANKS.find(([pages]) => pages.test(page))?.[1] ?? 0;
    return score + rank + (page.includes(query) ? 10 : 0);
  },
  objNameMatch: 11,
  objPartialMatch: 6,
  objPrio: { 0: 15, 1: 5, 2: -5 },
  objPrioDefault: 0,
  title: 15,
  partialTitle: 7,
  term: 5,
  partialTerm: 2,
};
