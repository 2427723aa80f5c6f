"""The bundled problem files, which `cmdp-lp example` lists."""
