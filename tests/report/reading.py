"""What a reader finds on a report, and a market small enough to settle by hand.

A line of 100 MW joins offers at 20 and 50, so a MW along it earns 30 and the rent is 3,000 an hour. The
utility holds 40 MW. At 25, P buys 60 and Q 10 of counterflow: the net targets are 2,700 an hour. The line
is halved for 360 of February's 672 hours. January and March have 744.
"""

import html
import json
import re

from tests.support.build import ftr

SETTINGS = 'first_month = "2021-01"\nmonths = 3\n[grid]\ncontingencies = "none"\n[capacity]\nannual = 0.9\n'
MARKET = {
    "market.toml": SETTINGS,
    "branches": "branch,from_bus,to_bus,x,limit_mw,owner\n<i>L</i>,007,</script>,1,100,Wires",
    "offers": "resource,bus,mw,price\nCheap,007,200,20\nDear,</script>,200,50",
    "loads": "load,bus,mw,participant\nTown,</script>,150,Utility",
    "outages": "branch,start,end,factor\n<i>L</i>,2021-02-01T00:00,2021-02-16T00:00,0.5",
    "holdings": "id,participant,source,sink,mw\nu,Utility,007,</script>,40",
    "bids/2021": "id,participant,source,sink,mw,price\n"
    "p,<b>P</b>,007,</script>,200,25\nq,Q %{x} $1$,</script>,007,10,-20",
}


class Report:
    """Runs `ftr report` and reads the page back."""

    def __init__(self, market):
        self.ran = ftr("report", market)
        assert self.ran.status == 0, self.ran.err
        self.path = market / "report.html"
        self.source = self.path.read_text(encoding="utf-8").partition("<noscript>")[0]
        [self.headline] = _texts("h1", self.source)
        self.lead = " ".join(_texts('p class="lead"', self.source))
        self.text = " ".join(_texts("p", self.source) + _texts("figcaption", self.source))
        self.sections = _texts("h2", self.source)
        self.facts = dict(zip(_texts("dt", self.source), re.findall("<dd>(.*?)<", self.source), strict=True))

    def table(self, title):
        """The rows under the header, without separators of thousands."""
        rows = self.source.partition(f"<summary>{title}<".replace("'", "&#39;"))[2].partition("</table>")[0]
        return [
            [cell.replace(",", "").replace("\N{MINUS SIGN}", "-") for cell in _texts("td", row)]
            for row in rows.split("<tr>")[2:]
        ]

    def figure(self, title):
        after = self.source[self.source.index(title) :]
        return json.loads(re.search('<script type="application/json">(.*?)</script>', after)[1])

    def bars(self, title):
        return {trace["name"]: trace["y"] for trace in self.figure(f"<h3>{title}<")["data"]}

    def ranking(self, title):
        figure = self.figure(f"<h3>{title}<".replace("'", "&#39;"))
        names = map(html.unescape, figure["layout"]["yaxis"]["ticktext"])
        return list(zip(names, figure["data"][0]["x"], strict=True))

    @property
    def map(self):
        return self.figure("<h2>Prices and binding constraints")

    @property
    def buses(self):
        [trace] = [each for each in self.map["data"] if each.get("hovertemplate", "").startswith("Bus")]
        return trace


def _texts(tag, source):
    return [html.unescape(each) for each in re.findall(f"<{tag}(?: [^>]*)?>([^<]*)</", source)]
