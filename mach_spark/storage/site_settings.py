"""Hadoop's settings as the site's files give them, for a job that runs no JVM to ask."""

import os
import re
from pathlib import Path
from xml.etree import ElementTree

from mach_spark.errors import InputError


def site_settings() -> dict[str, str]:
    """From Hadoop's XML files, and the `spark.hadoop.` properties in spark-defaults.conf."""
    found: dict[str, str] = {}
    for file in _files("HADOOP_CONF_DIR", "HADOOP_HOME", "etc/hadoop", "core-site.xml"):
        try:
            properties = ElementTree.parse(file).iter("property")
        except (OSError, ElementTree.ParseError) as error:
            raise InputError(f"cannot read Hadoop's settings in {file}: {error}") from error
        found |= {p.findtext("name", "").strip(): p.findtext("value", "") for p in properties}
    for file in _files("SPARK_CONF_DIR", "SPARK_HOME", "conf", "spark-defaults.conf"):
        found |= re.findall(r"(?m)^[ \t]*spark\.hadoop\.([^\s=]+)[ \t=]+(.*)", file.read_text())

    def expand(variable: re.Match[str]) -> str:
        name = variable[1]
        return os.environ.get(name[4:], "") if name.startswith("env.") else found.get(name, "")

    return {name: re.sub(r"\$\{([^}]+)\}", expand, value.strip()) for name, value in found.items()}


def _files(directory: str, home: str, under_home: str, name: str) -> list[Path]:
    """The file in the directory that one variable names, or else under the home of another."""
    if os.environ.get(directory):
        file = Path(os.environ[directory], name)
    elif os.environ.get(home):
        file = Path(os.environ[home], under_home, name)
    else:
        return []
    return [file] if os.access(file, os.R_OK) else []
