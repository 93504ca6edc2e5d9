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
    delete layout.height; // the element's size decides
    delete layout.width;
    // On a touch screen a drag should scroll the page.
    if (matchMedia("(pointer: coarse)").matches) layout.dragmode = false;
    await Plotly.newPlot(plot, data, layout, config);
  }
  performance.mark("drawn");
  document.body.dataset.drawn = "all";
})();
