"""Case studies as plug-ins, and the command line.

A case study is a module with a `CASE_STUDY`, registered in the entry-point group
`dynrelax.case_studies`.
"""

from case_studies.study import CaseStudy, Outcome, Scenario

__all__ = ["CaseStudy", "Outcome", "Scenario"]
