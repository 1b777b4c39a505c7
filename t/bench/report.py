"""Prints figures as they are measured, and draws the chart."""
import html
import math

from rig import Sample

BAR_PIXELS, LABEL_PIXELS, ROW_PIXELS = 420, 210, 20


class Report:
    def __init__(self):
        self.races = []  # (title, {contender: Sample})

    def heading(self, name, description):
        print(f"\n== {name}: {description}", flush=True)

    def figure(self, what, value, unit=""):
        digits = 0 if isinstance(value, int) or abs(value) >= 1000 else 3
        print(f"  {what:<62}{value:>14,.{digits}f} {unit}".rstrip(), flush=True)

    def race(self, title, samples):
        """The first contender is the one that the others are compared with."""
        samples = {name: Sample(*sample) for name, sample in samples.items()}
        self.races.append((title, samples))
        ours = next(iter(samples.values()))
        has_energy = not math.isnan(ours.per_joule)
        print(f"  {title:<30}{'/CPU-second':>12}{'lead':>8}{'/second':>12}{'p99 us':>9}"
              f"{'p99.9 us':>10}" + f"{'/joule':>10}" * has_energy)
        for name, sample in samples.items():
            lead = "" if sample is ours else f"{ours.per_cpu_second / sample.per_cpu_second:.2f}x"
            print(f"    {name:<28}{sample.per_cpu_second:>12,.0f}{lead:>8}"
                  f"{sample.per_second:>12,.0f}{sample.p99_us:>9,.0f}{sample.p999_us:>10,.0f}"
                  + f"{sample.per_joule:>10,.0f}" * has_energy, flush=True)

    def chart(self):
        """An SVG of the races. Each has its own scale."""
        shapes, y = [], ROW_PIXELS

        def text(x, words, style=""):
            shapes.append(f'<text x="{x:.0f}" y="{y}" {style}>{html.escape(words)}</text>')

        text(10, "Requests for each second of server CPU", 'font-size="15"')
        for title, samples in self.races:
            y += ROW_PIXELS * 3 // 2
            text(10, title, 'font-weight="bold"')
            most = max(sample.per_cpu_second for sample in samples.values())
            for name, sample in samples.items():
                y += ROW_PIXELS
                width = BAR_PIXELS * sample.per_cpu_second / most
                colour = "#b5651d" if name.startswith("fawnd") else "#9aa5b1"
                text(LABEL_PIXELS - 8, name, 'text-anchor="end"')
                shapes.append(f'<rect x="{LABEL_PIXELS}" y="{y - 12}" width="{width:.0f}" '
                              f'height="15" fill="{colour}"/>')
                text(LABEL_PIXELS + width + 6, f"{sample.per_cpu_second:,.0f}")
        return "\n".join([
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{LABEL_PIXELS + BAR_PIXELS + 90}" '
            f'height="{y + ROW_PIXELS}" font-family="sans-serif" font-size="12">',
            '<rect width="100%" height="100%" fill="white"/>', *shapes, "</svg>\n"])
