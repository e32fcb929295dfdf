"""Travel times in the forms that other routers take: OSRM, Valhalla, and a table of the week."""
