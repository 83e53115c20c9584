from lightning_kit import isolated  # noqa: F401
