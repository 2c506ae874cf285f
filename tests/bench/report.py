"""Prints results as Markdown tables."""

from statistics import median

from host import MIB
from load import Row
from media import Counts

# The figures that count, by row and system.
Samples = dict[tuple[str, str], list[float]]


def print_table(title: str, header: list[str], lines: list[list[str]]) -> None:
    print(f"\n{title}\n")
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for line in lines:
        print(f"| {' | '.join(line)} |", flush=True)


def format_figure(figure: float) -> str:
    return f"{figure:,.0f}" if figure >= 10 else f"{figure:.2f}" if figure >= 0.1 else f"{figure:.3f}"


def summarise(figures: list[float] | None) -> str:
    if not figures:
        return ""
    spread = (max(figures) - min(figures)) / 2 / median(figures)
    return format_figure(median(figures)) + (f" ±{spread:.0%}" if len(figures) > 1 else "")


def describe_work(disks: list[Counts]) -> str:
    """These figures depend little on what else the processors are doing."""
    if not disks:
        return ""
    return (
        f"; busiest disk {max(disk.busy_ns for disk in disks) / 1e9:.2f} s"
        f"; in all {sum(disk.seeks for disk in disks)} seeks, {sum(disk.flushes for disk in disks)} flushes"
        f", {sum(disk.read_bytes for disk in disks) / MIB:.0f} MiB read"
        f", {sum(disk.written_bytes for disk in disks) / MIB:.0f} MiB written"
    )


def print_comparison(title: str, rows: list[Row], systems: list[str], samples: Samples) -> None:
    lines = []
    for row in rows:
        ours = samples.get((row.name, "twillfs"))
        theirs = samples.get((row.name, row.peers[0])) if row.peers else None
        ratio = f"{median(ours) / median(theirs):.2f}× {row.peers[0]}" if ours and theirs else ""
        lines.append([row.title, row.unit, *(summarise(samples.get((row.name, name))) for name in systems), ratio])
    print_table(title, ["Work", "Unit", *systems, "Ratio"], lines)
