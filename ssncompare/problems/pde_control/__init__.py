"""Control of an elliptic or parabolic equation, in the domain, on its boundary or by actuators."""
