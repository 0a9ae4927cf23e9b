"""This package holds the sections of `gpu_report.py`, in the order in which they run.

`running` gives each section a process and a share of the time, and `page` writes the Markdown. A section is a function
that takes a `Setup` and yields cases, with the most important one first. Only its own process imports its module.
"""

from .section import Section

SECTIONS = {
    section.name: section
    for section in (
        Section("backends", "report.exact_ops:backends", 65, "Every back end against the reference"),
        Section("exact_trunk", "report.exact_trunk:models_against_fp32", 25, "The packed trunk against the reference"),
        Section("ceilings", "report.ops:ceilings", 10, "The device's two ceilings"),
        Section("op", "report.ops:loss_from_logits", 42, "The loss from logits"),
        Section("head", "report.ops:fused_head", 40, "The fused head"),
        Section("divergence", "report.ops:divergences", 35, "Divergences over the whole vocabulary"),
        Section("trunk", "report.trunk:groups", 90, "The trunk"),
        Section("parts", "report.trunk:parts", 50, "A step in parts"),
        Section("long_rows", "report.trunk:long_rows", 60, "Long rows"),
        Section("trunk_settings", "report.trunk_settings:sweeps", 25, "The trunk's settings"),
        Section("head_settings", "report.op_settings:head", 20, "The head's settings"),
        Section("kernel_settings", "report.op_settings:kernels", 18, "The row kernels' settings"),
    )
}
