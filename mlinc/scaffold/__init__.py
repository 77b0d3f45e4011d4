"""Help with writing a job: a first one for a data file, and the schema for editors."""

from mlinc.scaffold.draft import first_job
from mlinc.scaffold.schema import json_schema

__all__ = ["first_job", "json_schema"]
