import pytest

# So that their failures show the values that differ.
for name in "checks", "run", "predictions", "link_actions", "upload_actions", "control_actions":
    pytest.register_assert_rewrite(f"{__package__}.{name}")
