(async () => {
  // A fixed list of buttons leaves out Plotly's own, which uploads the figure.
  const config = {
    responsive: true,
    displaylogo: false,
    modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]],
  };
  for (const plot of document.querySelectorAll(".plot")) {
    await new Promise((next) => setTimeout(next)); // the page stays responsive between plots
    const { data, layout } = JSON.parse(plot.nextElementSibling.textContent);
    // On a touch screen a drag should scroll the page.
    if (matchMedia("(pointer: coarse)").matches) layout.dragmode = false;
    await Plotly.newPlot(plot, data, layout, config);
    if (plot.clientWidth < 420 && layout.meta?.narrow) await Plotly.update(plot, ...layout.meta.narrow);
  }
  performance.mark("drawn");
  document.body.dataset.drawn = "all";
})();
