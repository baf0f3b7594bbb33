"""Puts the files of startup/ at the top of site-packages, which pyproject.toml cannot say."""

from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py


class BuildWithStartup(build_py):
    def run(self):
        super().run()
        install = self.get_finalized_command("install")
        target = install.install_lib if self.editable_mode else self.build_lib
        for path in Path("startup").glob("*.p*"):
            self.copy_file(str(path), target)


setup(cmdclass={"build_py": BuildWithStartup})
