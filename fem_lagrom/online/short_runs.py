"""The name under which other packages import `forecast_coefficients`."""

from fem_lagrom.online.model import forecast_coefficients as forecasts

__all__ = ["forecasts"]
