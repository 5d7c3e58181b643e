"""The Newton loop, and the line searches and outer iterations around it."""
