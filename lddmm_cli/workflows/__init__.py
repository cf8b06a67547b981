"""Keep one module for each job: settings and data in, a result out. Nothing here prints."""
