"""Problems that fall into independent parts."""
