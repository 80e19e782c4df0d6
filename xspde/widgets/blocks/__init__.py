"""The building blocks of the widgets. Users never hold one of these directly."""
