"""What the pytest plugin and `assert_baseline` tell each other. It works without pytest."""


class Session:
    def __init__(self) -> None:
        self.update = False
        self.accounts: list[str] = []
        """What the updates of the current test have changed."""


session = Session()
