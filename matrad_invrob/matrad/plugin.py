"""Where the plugin's .m files are."""

from pathlib import Path


def plugin_folder() -> Path:
    """Inside the package when it came from a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "octave" if (package / "octave").is_dir() else package.parent / "octave"
