"""Facts and observations to findings; settings and suppression. Private to the tool."""
